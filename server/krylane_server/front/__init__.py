"""The gRPC front end: authentication, streams and the two services."""
