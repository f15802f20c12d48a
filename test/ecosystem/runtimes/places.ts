/** What listens on the stage. It has a network to itself, so the ports are fixed. */

export const NAME = "origin.test"

/** The web server, with and without TLS. */
export const PORT = 8000

/** What the proxy variables name. */
export const DECOY_PORT = 8001

/** TLS without forward secrecy. */
export const STATIC_KEY_PORT = 8002

/** An address of loopback that has no route there, as none of the internet's has. */
export const UNROUTED = "127.0.0.99"

/** The bytes that `/flood` sends. `/flooded` tells how many of them have left. */
export const FLOOD = 64 * 2 ** 20
