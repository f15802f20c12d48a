/**
 * Finds where cells end in the stream of bytes that TLS gives (tor-spec §3). Most cells have one fixed
 * length, so that their size says nothing of what they hold. A few commands, mainly of the handshake, carry
 * their own length.
 */
import { Cell, isVariableLength, NarrowCell, PAYLOAD_LENGTH } from "../../spec/Cell.ts"
import type { Wire } from "../../spec/layout/Wire.ts"

/** A fixed-length cell with a CircID of four bytes, the longer kind. */
export const CELL_LENGTH: number = 4 + 1 + PAYLOAD_LENGTH

/** The cell format of a link version. Before one is agreed, use 3. */
export const cellFormat = (version: number): Wire<Cell> => (version < 4 ? NarrowCell : Cell)

/**
 * The length of the cell that starts at `at`, or `undefined` if it is not all there yet. Lengths
 * have 16 bits, so what waits for more bytes is never over 65,541.
 */
export const cellLength = (version: number, bytes: Uint8Array, at: number): number | undefined => {
  const header = version < 4 ? 3 : 5
  const body = at + header
  if (body + 2 > bytes.length) return undefined
  const length =
    header +
    (isVariableLength(bytes[body - 1]!) ? 2 + ((bytes[body]! << 8) | bytes[body + 1]!) : PAYLOAD_LENGTH)
  return at + length <= bytes.length ? length : undefined
}
