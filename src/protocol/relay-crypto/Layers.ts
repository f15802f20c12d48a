/**
 * The onion at a circuit's client: a cell for a hop gets the layers of all hops up to it, and a cell that
 * comes back loses one layer after another until a hop recognizes it (tor-spec §5.5.2, §5.5.3).
 * This is the plain path. `Batch.ts` does the same for many cells at once.
 */
import type { HopLayer } from "./HopLayer.ts"
import type { RelayCommand, SendmeDigest } from "./RelayCipher.ts"

/** A body in the clear, and the hop where it started. The first hop is 0. */
export interface Recognized {
  readonly hop: number
  readonly body: Uint8Array
  readonly digest: SendmeDigest
}

/**
 * Adds the layers of the hops before `hop` to a body that already has that hop's layer. The first hop's goes
 * on last.
 */
export const encrypt = (
  layers: ReadonlyArray<HopLayer>,
  hop: number,
  command: RelayCommand,
  body: Uint8Array,
): void => {
  for (let nearer = hop - 1; nearer >= 0; nearer--) layers[nearer]!.outbound.encrypt(command, body)
}

/** `undefined` if no hop recognizes the body. The circuit must then end: its ciphers are out of step. */
export const decrypt = (layers: ReadonlyArray<HopLayer>, body: Uint8Array): Recognized | undefined => {
  for (const [hop, { inbound }] of layers.entries()) {
    const digest = inbound.decrypt("Relay", body, hop === layers.length - 1)
    if (digest) return { hop, body, digest }
  }
  return undefined
}
