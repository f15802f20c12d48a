/** Commands are declared once, by what they take and give, and offered as Effects or as promises. */
import type { Call } from "./ControlConnection.ts"

/** The same methods, giving Effects. */
export type Effectful<T> = {
  readonly [K in keyof T]: T[K] extends (...args: infer Args) => infer A ? (...args: Args) => Call<A> : never
}

/** The same methods, giving promises. */
export type Promised<T> = {
  readonly [K in keyof T]: T[K] extends (...args: infer Args) => infer A
    ? (...args: Args) => Promise<A>
    : never
}

/** A limit on a wait. */
export interface Deadline {
  /** In ms. */
  readonly timeout?: number | undefined
}

/** How long to wait for what takes circuits. Tor gives up on a circuit after 60 s, and on a stream after 120 s. */
export const NETWORK_TIMEOUT_MS: number = 180_000
