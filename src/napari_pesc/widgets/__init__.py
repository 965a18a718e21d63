"""The napari side. Qt is imported only by the modules that draw."""
