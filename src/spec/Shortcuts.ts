/**
 * Readers for nearly all cells of a download: RELAY, and DATA inside it. Each gives what the declaration of its
 * format would, in a quarter of the time, or else leaves the bytes to that. A property holds the two equal, and
 * nothing here is needed to understand Tor.
 */
import type { Shortcut } from "./layout/Wire.ts"

const RELAY = 3
const DATA = 2

const u16At = (bytes: Uint8Array, at: number): number => (bytes[at]! << 8) | bytes[at + 1]!

/** A plain view, even of a Buffer. */
const view = (bytes: Uint8Array, at: number, length: number): Uint8Array =>
  new Uint8Array(bytes.buffer, bytes.byteOffset + at, length)

/** For a cell of `length` bytes with a CircID of four. */
export const relayCell =
  (length: number): Shortcut<{ _tag: "Relay"; circuitId: number; body: Uint8Array }> =>
  (bytes) => {
    if (bytes.length !== length || bytes[4] !== RELAY) return undefined
    const circuitId = u16At(bytes, 0) * 0x10000 + u16At(bytes, 2)
    return circuitId === 0 ? undefined : { _tag: "Relay", circuitId, body: view(bytes, 5, length - 5) }
  }

/** Where a relay cell format has DATA's fields, and where it ends. */
interface Places {
  readonly command: number
  readonly streamId: number
  readonly length: number
  readonly data: number
  readonly end: number
}

export const data =
  (at: Places): Shortcut<{ _tag: "Data"; streamId: number; data: Uint8Array }> =>
  (bytes) => {
    if (bytes.length !== at.end || bytes[at.command] !== DATA) return undefined
    const streamId = u16At(bytes, at.streamId)
    const length = u16At(bytes, at.length)
    if (streamId === 0 || at.data + length > at.end) return undefined
    return { _tag: "Data", streamId, data: view(bytes, at.data, length) }
  }
