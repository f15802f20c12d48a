/** GETINFO (control-spec §3.9). */
import * as Effect from "effect/Effect"
import * as Answers from "../../spec/control/Answers.ts"
import * as Arguments from "../../spec/control/Arguments.ts"
import * as Statuses from "../../spec/control/Statuses.ts"
import * as Words from "../../spec/control/Words.ts"
import * as Value from "../../spec/document/Value.ts"
import { type Call, call, type ControlConnection, understood } from "./ControlConnection.ts"
import type { Effectful } from "./Methods.ts"

/** The kinds of port that a tor listens on. */
export type PortKind =
  "socks" | "control" | "or" | "dir" | "dns" | "trans" | "natd" | "extor" | "httptunnel" | "metrics"

/** A number of bytes in each direction. */
export interface Traffic {
  readonly read: number
  readonly written: number
}

/** A relay's use of its `AccountingMax`. */
export interface Accounting {
  readonly hibernating: Words.Open<"awake" | "soft" | "hard">
  readonly used: Traffic
  readonly left: Traffic
  readonly intervalStart: number
  readonly intervalWake: number
  readonly intervalEnd: number
}

/** What a tor tells of itself. Times are in ms since the epoch. */
export interface InfoCommands {
  /** The value of one GETINFO key. */
  getInfo(key: string): string
  /** The values of several keys, asked for together. */
  getInfoAll(keys: ReadonlyArray<string>): Readonly<Record<string, string>>
  version(): Answers.TorVersion
  pid(): number
  /** The name of the user that tor runs as. */
  user(): string
  /** In ms, to the second. */
  uptime(): number
  /** By tor's clock, to the second. */
  startTime(): number
  /** Where tor is listening now. */
  listeners(kind: PortKind): ReadonlyArray<Answers.Listener>
  /** Bytes since tor started. */
  traffic(): Traffic
  /** Absent where accounting is off. */
  accounting(): Accounting | undefined
  /** The latest step or problem of bootstrapping. */
  bootstrapStatus(): Statuses.StatusNotice
  /** Whether tor believes that it can build circuits now. */
  isReady(): boolean
  guards(): ReadonlyArray<Answers.GuardStatus>
  /** Tor's links to relays and clients. */
  links(): ReadonlyArray<Statuses.LinkStatus>
}

/** Asks for keys, and reads their values with code that calls `reject`. */
export const ask = <A>(
  connection: ControlConnection,
  keys: ReadonlyArray<string>,
  read: (...values: Array<string>) => A,
): Call<A> =>
  Effect.flatMap(
    call(connection, "GETINFO", () => keys),
    (reply) => understood("GETINFO", () => read(...Answers.info(reply, keys))),
  )

const count = Value.uint().parse

const traffic = (read: string = "", written: string = ""): Traffic => ({
  read: count(read),
  written: count(written),
})

const ACCOUNTING = ["hibernating", "bytes", "bytes-left", "interval-start", "interval-wake", "interval-end"]

export const make = (connection: ControlConnection): Effectful<InfoCommands> => {
  const one = <A>(key: string, read: (value: string) => A): Call<A> => ask(connection, [key], read)
  const accounting = ask(
    connection,
    ACCOUNTING.map((name) => `accounting/${name}`),
    (hibernating, used, left, start, wake, end): Accounting => ({
      hibernating,
      used: traffic(...used.split(" ")),
      left: traffic(...left.split(" ")),
      intervalStart: Words.time.parse(start),
      intervalWake: Words.time.parse(wake),
      intervalEnd: Words.time.parse(end),
    }),
  )
  return {
    getInfo: (key) => one(key, String),
    getInfoAll: (keys) =>
      ask(connection, keys, (...values) => Object.fromEntries(keys.map((key, i) => [key, values[i]!]))),
    version: () => one("version", Answers.version),
    pid: () => one("process/pid", count),
    user: () => one("process/user", String),
    uptime: () => one("uptime", (seconds) => count(seconds) * 1000),
    startTime: () =>
      ask(
        connection,
        ["current-time/utc", "uptime"],
        (now, seconds) => Words.time.parse(now) - count(seconds) * 1000,
      ),
    listeners: (kind) => one(`net/listeners/${kind}`, Answers.listeners),
    traffic: () => ask(connection, ["traffic/read", "traffic/written"], traffic),
    accounting: () =>
      Effect.flatMap(one("accounting/enabled", Value.bit.parse), (on) =>
        on ? accounting : Effect.succeed(undefined),
      ),
    bootstrapStatus: () =>
      one("status/bootstrap-phase", (text) => Statuses.notice.read(Arguments.split(text))),
    isReady: () => one("status/circuit-established", Value.bit.parse),
    guards: () => one("entry-guards", (text) => Answers.each(Answers.guard, text)),
    links: () => one("orconn-status", (text) => Answers.each(Statuses.link, text)),
  }
}
