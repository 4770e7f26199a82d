"""What people read: HTML pages, with their scripts in `browser/`, and terminal output.

matplotlib is slow to import, so only `picture` does, and only a page with a still picture imports that.
"""
