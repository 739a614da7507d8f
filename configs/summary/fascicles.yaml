name: fascicles
