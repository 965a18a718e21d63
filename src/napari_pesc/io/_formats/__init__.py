"""One module for each format. `read(path)` lists a file's series without loading their pixels."""
