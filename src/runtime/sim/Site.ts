/** A machine from the inside: its faults, and the sockets that they act on. */
import * as Address from "../../spec/Address.ts"
import { InputError } from "../errors.ts"
import * as Line from "./Line.ts"
import type { Cut, Faults, Machine } from "./Machine.ts"
import type { Timeline } from "./Timeline.ts"

/** About when Linux gives up on a peer that has gone silent. */
export const TCP_GIVES_UP: number = 15 * 60_000

/** One end of a connection. */
export interface End {
  readonly peer: Site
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
  readonly uplink: Line.Line
  readonly downlink: Line.Line
  readonly ends: Set<End> = new Set()
  /** Each is called once, when the faults next change. */
  readonly watchers: Set<() => void> = new Set()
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
    this.uplink = Line.make(timeline)
    this.downlink = Line.make(timeline)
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
    for (const line of [this.uplink, this.downlink]) line.setBandwidth(this.faults.bandwidth ?? Infinity)
    for (const end of [...this.ends])
      if (this.faults.down || this.blocks(end.peer) || (wasOffline && !isOffline)) end.reset()
    const watchers = [...this.watchers]
    this.watchers.clear()
    for (const watcher of watchers) watcher()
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
