// A little related text for each of three devices: invented notes from three beekeepers' hive inspections.
export const APIARY_NOTES = [
  `Hive 1, orchard. Opened at ten, warm and still. Queen seen, marked blue. Eggs and open brood on five frames, capped brood on three. Stores are light, so I gave two litres of syrup. Temper calm. No queen cells.
Hive 2, orchard. Queen not seen, but eggs are present. Brood on six frames in a tight pattern. Two play cups on the bottom bars, both dry. Added a super over the excluder. Mite drop was four in a week.
Hive 3, orchard. A small colony, brood on two frames only. Some chalk brood on the floor, which I swept out. Moved them to a nucleus box and narrowed the entrance against robbing. Check again in seven days.
Hive 1, orchard. The syrup is gone and they are drawing new comb. Queen seen on the fourth frame. Drone brood at the edges. Plenty of yellow pollen coming in from the willows. Temper calm.
Hive 2, orchard. Three charged queen cells, so I made a split. The old queen went into a new box with two frames of brood and one of stores. Left one open cell and marked the frame with a pin.
Hive 3, orchard. Better this week, with eggs on three frames. Queen seen, unmarked, and I marked her. Stores are enough for now. Took out one black comb and gave foundation.
Hive 2, orchard. The cell has opened cleanly. No eggs yet, so I closed up quickly and will leave them for two weeks. The super is half full and not capped.`,
  `Hive 4, rooftop. Windy, so a short inspection. Queen not seen. Eggs on four frames and capped brood on four. Temper sharp, with a few followers. Stores good. No queen cells, one play cup.
Hive 5, rooftop. Queen seen, marked white, laying well. Brood on eight frames. The first super is nearly capped, so I added a second below it. Mite drop was nine in a week, which needs watching.
Hive 6, rooftop. No eggs and no open brood, and the colony is loud. Gave a test frame of eggs from hive 5. If they draw queen cells on it, they are queenless. Check again in five days.
Hive 4, rooftop. Calmer today. Queen seen and marked. Brood on seven frames with a good arc of pollen. Scraped the brace comb off the excluder. Added a super of drawn comb.
Hive 6, rooftop. Four queen cells on the test frame. Kept the best and cut out the rest. Stores are light, so I gave one litre of syrup in the evening. Entrance narrowed against wasps.
Hive 5, rooftop. Cleared the capped super and took off eleven kilos. Cut out a slab of drone brood and found mites in six cells. I will treat once the last super is off. Temper calm.
Hive 6, rooftop. A new queen is laying, with eggs on two frames. She is dark and quick, and I did not mark her. No sign of disease. Leave them alone for ten days.`,
  `Hive 7, heath. Cool morning, few bees flying. Brood on four frames, all stages present. Queen not seen. Stores very light, so I put fondant over the feed hole. Changed the floor, which was damp.
Hive 8, heath. A strong colony with brood on nine frames. Queen seen, marked green. Several play cups, and one had an egg in it. Added a super and two frames of foundation. Check again in six days.
Hive 9, heath. Patchy brood and a lot of drones. The queen is three years old and slow. Two queen cells on the face of the comb, which looks like supersedure, so I left both. Temper calm.
Hive 7, heath. Half of the fondant is eaten. Eggs on five frames now, and grey pollen coming in. Queen seen on the second frame. Mite drop was two in a week. No queen cells.
Hive 8, heath. They swarmed before I came. I found the cluster on a gorse bush and housed it in a spare box with syrup. In the old hive I left one sealed queen cell and cut out five.
Hive 9, heath. Both the old queen and her daughter seen, on different frames. The brood pattern is already tighter. Stores good. The super has some heather honey, not yet capped.
Hive 8, heath. Eggs on three frames, so the new queen has mated. Temper sharp. Took off the empty super, fitted the mouse guard, and gave three litres of syrup for the winter.`,
];
