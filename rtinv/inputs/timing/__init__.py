"""From the stamps that devices really send to a steady time axis, and the real losses."""
