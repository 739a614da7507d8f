name: coelho_sde
