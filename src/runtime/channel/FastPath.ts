/**
 * The fast path of a download. RELAY cells that come in a row go to their circuit as one batch, and a buffer
 * that held nothing else goes back to its socket to be filled again. The result is the same as giving each
 * cell to `onCell`, with fewer calls and less garbage.
 */
import { MAX_BATCH } from "../../protocol/relay-crypto/Batch.ts"
import type { Cell, CellOf } from "../../spec/Cell.ts"

/** Takes RELAY cells as it would one by one, and keeps no view of their memory. */
export type OnBatch = (cells: ReadonlyArray<CellOf<"Relay">>) => void

export interface Paths {
  /** How this circuit takes a batch, if it does now. */
  readonly batchFor: (circuitId: number) => OnBatch | undefined
  /** The plain path. It may keep the cell. */
  readonly onCell: (cell: Cell) => void
  readonly isClosed: () => boolean
}

/** The RELAY cells of one circuit that follow one another from `start`. */
const batchAt = (cells: ReadonlyArray<Cell>, start: number, circuitId: number): Array<CellOf<"Relay">> => {
  const batch: Array<CellOf<"Relay">> = []
  for (let at = start; at < cells.length && batch.length < MAX_BATCH; at++) {
    const cell = cells[at]!
    if (cell._tag !== "Relay" || cell.circuitId !== circuitId) break
    batch.push(cell)
  }
  return batch
}

/** Delivers the cells of one read in order. Gives whether the read's memory is free to be used again. */
export const deliver = (cells: ReadonlyArray<Cell>, { batchFor, isClosed, onCell }: Paths): boolean => {
  let isFree = true
  for (let at = 0; at < cells.length && !isClosed();) {
    const cell = cells[at]!
    const onBatch = cell._tag === "Relay" && batchFor(cell.circuitId)
    if (onBatch) {
      const batch = batchAt(cells, at, cell.circuitId)
      onBatch(batch)
      at += batch.length
    } else {
      isFree = false
      onCell(cell)
      at++
    }
  }
  return isFree
}
