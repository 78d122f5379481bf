\ One day at a small refinery, in thousands of barrels and thousands of dollars.
\ Three crudes are distilled into naphtha, distillate, gas oil and residue. A reformer and a
\ cracker upgrade some of those streams, and the rest are blended into five products.
\ The figures are invented, but of a realistic size.
Maximize
 margin: 104 premium + 96 regular + 99 jet + 94 diesel + 58 fuel_oil
   - 79 light_crude - 73 medium_crude - 66 heavy_crude - 4.5 reformer_feed - 5.5 cracker_feed
Subject To
 distillation: light_crude + medium_crude + heavy_crude <= 100
 naphtha: 0.34 light_crude + 0.24 medium_crude + 0.15 heavy_crude
   - reformer_feed - naphtha_premium - naphtha_regular = 0
 distillate: 0.31 light_crude + 0.28 medium_crude + 0.21 heavy_crude
   - jet - distillate_diesel = 0
 gas_oil: 0.22 light_crude + 0.27 medium_crude + 0.29 heavy_crude
   - cracker_feed - gas_oil_diesel - gas_oil_fuel = 0
 residue_yield: 0.10 light_crude + 0.18 medium_crude + 0.32 heavy_crude - residue = 0
 reformate: 0.86 reformer_feed - reformate_premium - reformate_regular = 0
 cracked_petrol: 0.58 cracker_feed - cracked_premium - cracked_regular = 0
 cycle_oil: 0.36 cracker_feed - cycle_oil_diesel - cycle_oil_fuel = 0
 premium_blend: naphtha_premium + reformate_premium + cracked_premium - premium = 0
 regular_blend: naphtha_regular + reformate_regular + cracked_regular - regular = 0
 diesel_blend: distillate_diesel + gas_oil_diesel + cycle_oil_diesel - diesel = 0
 fuel_blend: residue + gas_oil_fuel + cycle_oil_fuel - fuel_oil = 0
 premium_octane: 70 naphtha_premium + 101 reformate_premium + 92 cracked_premium
   - 95 premium >= 0
 regular_octane: 70 naphtha_regular + 101 reformate_regular + 92 cracked_regular
   - 87 regular >= 0
 diesel_cetane: 54 distillate_diesel + 42 gas_oil_diesel + 26 cycle_oil_diesel - 48 diesel >= 0
 fuel_viscosity: 42 residue + 24 gas_oil_fuel + 12 cycle_oil_fuel - 37 fuel_oil <= 0
 sulphur: 0.3 light_crude + 1.3 medium_crude + 2.9 heavy_crude <= 135
Bounds
 light_crude <= 55
 medium_crude <= 60
 heavy_crude <= 45
 reformer_feed <= 18
 cracker_feed <= 22
 4 <= premium <= 14
 regular >= 15
 5 <= jet <= 12
 diesel >= 18
 fuel_oil <= 26
End
