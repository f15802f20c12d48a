/** A machine from the inside: its faults, and the sockets that they act on. */
import * as Address from "../../spec/Address.ts"
import { InputError } from "../errors.ts"
import type { Cut, Faults, Machine } from "./Machine.ts"
import type { Timeline } from "./Timeline.ts"

/** About when Linux gives up on a peer that has gone silent. */
export const TCP_GIVES_UP: number = 15 * 60_000

/** One end of a connection. */
export interface End {
  readonly peer: Site
  /** Has both ends look at the faults again. */
  readonly wake: () => void
  /** Breaks both ends at once. */
  readonly reset: () => void
}

const atLeast = (name: string, value: number | undefined, least: number): void => {
  if (value !== undefined && !(Number.isFinite(value) && value >= least))
    throw new InputError({ message: `${name} must be a number of at least ${least}, not ${value}.` })
}

export class Site implements Machine {
  readonly name: string
  readonly addresses: ReadonlyArray<string>
  faults: Faults = {}
  /** The ms spent asleep, the present sleep included. */
  slept: number = 0
  /** When its line is next free, each way. */
  readonly busyUntil: { up: number; down: number } = { up: 0, down: 0 }
  readonly ends: Set<End> = new Set()
  /** A cut that waits for its bytes. */
  fuse: { readonly peer: Machine | undefined; left: number } | undefined

  readonly #timeline: Timeline
  readonly #dialled = new Map<string, Address.Endpoint & { attempts: number }>()
  #asleepUntil = 0
  #cancelGivingUp: (() => void) | undefined

  constructor(timeline: Timeline, name: string, addresses: ReadonlyArray<string>) {
    this.#timeline = timeline
    this.name = name
    this.addresses = addresses
  }

  /** Whether nothing reaches it and nothing leaves it. */
  get silent(): boolean {
    return this.faults.offline === true || this.#timeline.now() < this.#asleepUntil
  }

  blocks(other: Site): boolean {
    return this.faults.blocked?.includes(other) === true
  }

  set(faults: Faults): void {
    atLeast("latency", faults.latency, 0)
    atLeast("bandwidth", faults.bandwidth, 1)
    atLeast("split", faults.split, 1)
    atLeast("clockOffset", faults.clockOffset, Number.MIN_SAFE_INTEGER)
    const wasOffline = this.faults.offline === true
    this.faults = { ...this.faults, ...faults }
    const isOffline = this.faults.offline === true
    if (wasOffline !== isOffline) this.#cancelGivingUp?.()
    if (isOffline && !wasOffline) this.#cancelGivingUp = this.#cutAfter(TCP_GIVES_UP)
    for (const end of [...this.ends]) {
      if (this.faults.down || this.blocks(end.peer) || (wasOffline && !isOffline)) end.reset()
      else end.wake()
    }
  }

  cut({ afterBytes, peer }: Cut = {}): void {
    atLeast("afterBytes", afterBytes, 0)
    if (afterBytes !== undefined) this.fuse = { peer, left: afterBytes }
    else for (const end of [...this.ends]) if (!peer || end.peer === peer) end.reset()
  }

  suspend(duration: number): void {
    atLeast("The duration", duration, 0)
    const now = this.#timeline.now()
    const until = Math.max(this.#asleepUntil, now + duration)
    this.slept += until - Math.max(now, this.#asleepUntil)
    this.#asleepUntil = until
    this.#cutAfter(until - now)
  }

  #cutAfter(delay: number): () => void {
    return this.#timeline.at(this.#timeline.now() + delay, "background", () => this.cut())
  }

  noteDial(to: Address.Endpoint): void {
    const key = Address.format(to)
    const entry = this.#dialled.get(key) ?? { address: to.address, port: to.port, attempts: 0 }
    entry.attempts++
    this.#dialled.set(key, entry)
  }

  dialled(): ReturnType<Machine["dialled"]> {
    return Array.from(this.#dialled.values(), (entry) => ({ ...entry }))
  }

  openConnections(): number {
    return this.ends.size
  }
}
