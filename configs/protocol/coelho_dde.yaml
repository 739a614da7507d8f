name: coelho_dde
