"""Why a file cannot be used, by condition. No message holds a value from the file's attributes."""


class DicomError(Exception):
    """The file cannot be taken as a DICOM instance."""


class NotDicomError(DicomError):
    """It is some other kind of file."""


class CutShortError(DicomError):
    """It ends before its content does."""


class LimitError(DicomError):
    """It is past one of the limits in `limits`."""


class UnreadablePixelsError(Exception):
    """The instance is whole, but its pixels cannot be read as frames. It can still be kept as it is."""


class MalformedError(DicomError):
    """The bytes are there, but are not what their place demands."""


class UnreadableValueError(UnreadablePixelsError):
    """An attribute is present, but its value cannot be read. That is never the same as being absent."""
