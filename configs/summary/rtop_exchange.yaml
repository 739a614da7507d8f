name: rtop_exchange
