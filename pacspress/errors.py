"""The errors that the library raises. Each is an `Error`, and also the built-in error that fits, if any."""


class Error(Exception):
    """pacspress cannot do what was asked. The message names the cause."""


class SourceTypeError(Error, TypeError):
    """The source is not a path, bytes, a binary file or a Dataset."""


class DicomError(Error, ValueError):
    """The source is not DICOM, is cut short or malformed, or is past a limit."""


class OptionError(Error, ValueError):
    """A profile, an option or a method is unknown, or a value does not fit."""


class ArrayError(Error, ValueError):
    """An array's shape, type or values are not those that the function takes."""


class RestoreError(Error, ValueError):
    """The instance is whole, but its frames cannot be decoded, or its original cannot be rebuilt."""


class FileError(Error, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file or its folder does not exist."""


class ExistingFileError(FileError, FileExistsError):
    """Saving would replace a file that is not an earlier result for the same instance."""
