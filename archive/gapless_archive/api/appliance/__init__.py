"""The read API of the EPICS Archiver Appliance."""
