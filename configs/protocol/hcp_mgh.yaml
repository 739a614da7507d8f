name: hcp_mgh
