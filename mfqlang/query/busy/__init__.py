"""The methods for busy and idle periods.

uncolored    the method for a queue without colors
periods      its periods, with tags that follow a measure's other quantities
laws         the laws of the peak, the valley and the number of peaks
accumulated  the laws of idle time, and of loss, time and spells at the capacity
colored      the method for a colored queue
"""
