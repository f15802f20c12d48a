/**
 * The order in which a busy link sends: control cells first, and then the circuit that has lately sent
 * least, by C tor's exponentially weighted moving average (`CircuitPriorityHalflifeMsec` in param-spec).
 * So a CREATE or a short request does not wait behind other circuits' bulk.
 *
 * It runs for every cell, so unlike the machines it changes in place. Time is still an argument.
 */
import * as MutableList from "effect/MutableList"

/** One circuit's cells that wait, in order, and how much it has lately sent. */
export interface Queue<Cell> {
  readonly cells: MutableList.MutableList<Cell>
  /** The cells that it has sent, each counting half for every half-life since. */
  ewma: number
  /** When `ewma` was counted, in ms. */
  at: number
}

/** The queue of a circuit that has sent nothing. */
export const queue = <Cell>(): Queue<Cell> => ({ cells: MutableList.empty(), ewma: 0, at: 0 })

/** How many cells wait in a queue. */
export const lengthOf = <Cell>({ cells }: Queue<Cell>): number => MutableList.length(cells)

export class CircuitMux<Cell, Circuit extends Queue<Cell> = Queue<Cell>> {
  /** All cells that wait. */
  length: number = 0
  private readonly control = MutableList.empty<Cell>()
  /** The circuits that have cells, the quietest last. */
  private readonly active: Array<Circuit> = []
  private now = 0
  private halflife = 1

  /** Moves time on. All averages fall alike, so the order stays. */
  advance(now: number, halflife: number): void {
    this.now = now
    this.halflife = halflife
    for (const circuit of this.active) this.age(circuit)
  }

  /** Queues a cell. A control cell goes ahead of all relay cells, but never of its own circuit's. */
  push(cell: Cell, circuit: Circuit | undefined, isControl: boolean): void {
    this.length++
    if (!circuit || (isControl && lengthOf(circuit) === 0)) return void MutableList.append(this.control, cell)
    MutableList.append(circuit.cells, cell)
    if (lengthOf(circuit) === 1) this.activate(circuit)
  }

  /** The next cell, with the circuit that it was queued on. */
  shift(): readonly [Cell, Circuit | undefined] | undefined {
    if (this.length === 0) return undefined
    this.length--
    if (!MutableList.isEmpty(this.control)) return [MutableList.shift(this.control)!, undefined]
    const circuit = this.active.pop()!
    const cell = MutableList.shift(circuit.cells)!
    this.count(circuit)
    if (lengthOf(circuit) > 0) this.activate(circuit)
    return [cell, circuit]
  }

  /** Counts a cell against its circuit. One that finds the link free is counted without being queued. */
  count(circuit: Circuit): void {
    this.age(circuit)
    circuit.ewma++
  }

  /** Drops a circuit's cells. */
  clear(circuit: Circuit): void {
    if (lengthOf(circuit) === 0) return
    this.length -= lengthOf(circuit)
    MutableList.reset(circuit.cells)
    this.active.splice(this.active.indexOf(circuit), 1)
  }

  /** Of equals, the one that has waited longest goes first. */
  private activate(circuit: Circuit): void {
    this.age(circuit)
    let [low, high] = [0, this.active.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (this.active[middle]!.ewma > circuit.ewma) low = middle + 1
      else high = middle
    }
    this.active.splice(low, 0, circuit)
  }

  private age(circuit: Circuit): void {
    if (circuit.at === this.now) return
    circuit.ewma *= 0.5 ** (Math.max(0, this.now - circuit.at) / this.halflife)
    circuit.at = this.now
  }
}
