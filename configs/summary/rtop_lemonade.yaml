name: rtop_lemonade
