"""The one ask-and-tell loop, the record of its runs, and the interfaces of its parts."""
