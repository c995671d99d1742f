// NATS through the coordinator's port. The bytes are the broker's own protocol, and the broker checks the credentials.

/**
 * A WebSocket, or else a POST whose answer streams the broker's bytes. That answer names the tunnel in
 * `TUNNEL_HEADER`, and bytes for the broker are then posted to `TUNNEL_PATH/NAME?offset=N`, and put in order by `N`.
 */
export const TUNNEL_PATH = '/api/v1/tunnel';
export const TUNNEL_HEADER = 'edgesplit-tunnel';

export const TUNNEL_LIMITS = {
  webSocketMessageBytes: 64 * 1024,
  postBytes: 1024 * 1024,
  /** A browser opens six connections to a host. Two tunnels' streams take two, and a report needs one. */
  postsAtOnce: 3,
  /** A device has two. */
  tunnels: 4000,
  /** From one address, whose credentials the broker has not yet accepted. */
  unprovenPerAddress: 32,
  /** The broker pings every 20 s, so a tunnel that is silent for this long is dead. */
  silenceS: 150,
} as const;
