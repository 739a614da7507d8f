name: dti
