"""Frozen readers and analyses of released formats, one folder a format.

Stored results are judged again by the rules of the release that wrote them. So a later correction to a metric
rejects no honest evidence.
"""
