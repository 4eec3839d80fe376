"""What the callback needs beside an evaluation: when to make one, where, and what to keep."""
