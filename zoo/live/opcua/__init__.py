"""OPC UA: `link` keeps a session, `feed` reads nodes, and `publisher` writes them."""
