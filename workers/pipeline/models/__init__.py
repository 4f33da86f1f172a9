"""The profiles' options and reports. Importing these loads no codec."""
