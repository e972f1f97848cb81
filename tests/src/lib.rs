//! Private networks, peers and clients for testing the real xdpdns.
