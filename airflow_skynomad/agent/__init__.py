"""The agent runs the job on a machine. It needs only Python 3.10 and its bucket's SDK.

Start reading at `lifecycle/launch.py`. Its messages to and from the driver are in `protocol.py`.
"""
