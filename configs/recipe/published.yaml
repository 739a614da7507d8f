# @package _global_
# Jallais 2022, §5.3.1: a MAF trained through sbi on noise-free closed forms. Its intervals are not calibrated.
defaults:
  - override /model: sandi
  - override /noise: unknown
  - override /summary: rtop_lemonade
  - override /flow: maf
  - override /trainer: published
