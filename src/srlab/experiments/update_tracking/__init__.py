"""How closely each rule's updates follow the full-summation SR update, along its own trajectory."""
