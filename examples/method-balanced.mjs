// Each device takes the strongest server that is not crowded, and keeps more layers the faster it is.
// Try it: edgesplit plan examples/demo.yaml --method examples/method-balanced.mjs
const topClockHz = (unit) => unit.clockTable?.at(-1).clockHz ?? unit.clockLevelsHz?.at(-1) ?? unit.maxClockHz;
const speed = (unit) => topClockHz(unit) * unit.cores * unit.flopsPerCycle;

export default function balanced({ model, servers, devices }) {
  const crowd = new Map(servers.map(({ id }) => [id, 0]));
  const planned = devices.flatMap((device) => {
    const { id, gainsDb, pin = {}, minLayers, maxLayers = Infinity, placements = ['split'] } = device;
    const placement = pin.placement ?? ['split', 'server', 'local'].find((each) => placements.includes(each));
    const usable = servers.filter((s) => s.id in gainsDb && !s.drained && (pin.server ?? s.id) === s.id);
    const score = (s) => gainsDb[s.id] - 3 * crowd.get(s.id); // each device already there counts as 3 dB
    const [server] = usable.sort((a, b) => score(b) - score(a));
    if (!server || placement === 'local') return []; // it trains alone, if it may
    crowd.set(server.id, crowd.get(server.id) + 1);
    const ownPart = speed(device) / (speed(device) + speed(server));
    const cut = Math.min(Math.max(Math.round(ownPart * model.layers), minLayers), maxLayers, model.layers - 1);
    return { id, placement, server: server.id, layers: placement === 'server' ? 0 : (pin.layers ?? cut) };
  });
  // What is left out gets its default: top clocks, full power, and equal parts of the band and the server.
  return { servers: servers.map(({ id }) => ({ id })), devices: planned };
}
