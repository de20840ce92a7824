# Seconds and memory of one SR, bagged SR and MS-SR update
extends: tfim-train
experiment: update_cost
