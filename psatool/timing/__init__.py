"""Time-shift correction against a given reference (`psatool correct`), for a chunk of traces."""
