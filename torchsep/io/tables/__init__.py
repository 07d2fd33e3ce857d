"""Tables as people save them, read as numbers; and tables written for any program."""
