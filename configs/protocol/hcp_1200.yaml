name: hcp_1200
