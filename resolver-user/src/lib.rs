//! The `xdpdns` daemon and its command line. This library is internal to the project.
