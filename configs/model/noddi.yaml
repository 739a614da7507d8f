name: noddi
