/**
 * The fast path of a download: `Layers.decrypt` for all the cells that came in a row (tor-spec §5.5.3).
 * It goes layer by layer and not cell by cell. Each cipher sees the same bytes in the same order, in far
 * fewer calls. A property holds the two paths equal, and nothing here is needed to understand Tor.
 */
import { PAYLOAD_LENGTH } from "../../spec/Cell.ts"
import type { HopLayer } from "./HopLayer.ts"
import type { Recognized } from "./Layers.ts"

/** The most cells in one batch. */
export const MAX_BATCH: number = 256

/** Where bodies lie end to end while they are decrypted. New memory for each read would keep the collector busy. */
export interface Workspace {
  readonly bytes: Uint8Array
  /** A view of `bytes` for each body. */
  readonly places: ReadonlyArray<Uint8Array>
}

/** It holds nothing between calls, so any number of circuits can share one. */
export const workspace = (): Workspace => {
  const bytes = new Uint8Array(MAX_BATCH * PAYLOAD_LENGTH)
  const place = (_: unknown, i: number): Uint8Array =>
    bytes.subarray(i * PAYLOAD_LENGTH, (i + 1) * PAYLOAD_LENGTH)
  return { bytes, places: Array.from({ length: MAX_BATCH }, place) }
}

/**
 * What `Layers.decrypt` gives for each cell, up to the first that no hop recognizes. DATA is left in its
 * cell's own memory, since a stream copies it at once. Any other body is a copy, which may be kept.
 */
export const decrypt = (
  layers: ReadonlyArray<HopLayer>,
  cells: ReadonlyArray<{ readonly body: Uint8Array }>,
  { bytes, places }: Workspace,
): ReadonlyArray<Recognized | undefined> => {
  const results: Array<Recognized | undefined> = []
  /** The indices of the cells that no hop has recognized yet. The body of the nth is in the nth place. */
  let pending: Array<number> = []
  for (let index = 0; index < cells.length; index++) {
    places[index]!.set(cells[index]!.body)
    results.push(undefined)
    pending.push(index)
  }

  for (let hop = 0; hop < layers.length && pending.length > 0; hop++) {
    const { format, inbound } = layers[hop]!
    const { inBulk } = inbound
    const isLast = hop === layers.length - 1
    inBulk?.decrypt(bytes.subarray(0, pending.length * PAYLOAD_LENGTH))
    const further: Array<number> = []
    for (let n = 0; n < pending.length; n++) {
      const index = pending[n]!
      const place = places[n]!
      const digest = inBulk ? inBulk.recognize(place, isLast) : inbound.decrypt("Relay", place, isLast)
      if (digest) {
        const body = format.isData(place) ? cells[index]!.body : new Uint8Array(PAYLOAD_LENGTH)
        body.set(place)
        results[index] = { hop, body, digest }
      } else {
        // The next hop's cipher must not be given the bodies that this hop recognized.
        if (further.length < n) places[further.length]!.set(place)
        further.push(index)
      }
    }
    pending = further
  }
  return results
}
