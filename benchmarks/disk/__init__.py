"""The bytes that a gateway and an archive leave on a site's disks."""
