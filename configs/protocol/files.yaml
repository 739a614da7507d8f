# Your own tables: protocol.bval=FILE protocol.bvec=FILE, or protocol.grad=FILE.
name: files
