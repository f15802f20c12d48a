/** Signals, bootstrapping, ownership, and what a tor can be told to forget. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Command from "../../spec/control/Command.ts"
import type { Reply } from "../../spec/control/Reply.ts"
import type { StatusNotice } from "../../spec/control/Statuses.ts"
import { type Call, call, type ControlConnection, within } from "./ControlConnection.ts"
import * as Events from "./Events.ts"
import * as Info from "./Info.ts"
import { type Deadline, type Effectful, NETWORK_TIMEOUT_MS } from "./Methods.ts"

/** control-spec §3.7. The last five are other names for the first five. */
export type Signal =
  | "RELOAD"
  | "SHUTDOWN"
  | "DUMP"
  | "DEBUG"
  | "HALT"
  | "NEWNYM"
  | "CLEARDNSCACHE"
  | "HEARTBEAT"
  | "DORMANT"
  | "ACTIVE"
  | "HUP"
  | "INT"
  | "USR1"
  | "USR2"
  | "TERM"

/** How to wait for a tor to bootstrap. */
export interface BootstrapOptions extends Deadline {
  /** How far is far enough, from 0 to 100, which is the default. */
  readonly untilProgress?: number | undefined
  /** Called with each step, and with each problem that tor reports. */
  readonly onProgress?: ((status: StatusNotice) => void) | undefined
}

/** Commands on a tor as a whole. */
export interface LifecycleCommands {
  /** Any command, as one line. `data` is the body of a multi-line command. */
  request(line: string, data?: string): Reply
  /** Returns once tor has taken the signal, which for NEWNYM can be before it acts. */
  signal(name: Signal): void
  /** Sends NEWNYM and returns once tor has acted on it. Tor puts it off for up to 10 s after the last. */
  newIdentity(): void
  /** For how many ms tor would put off a NEWNYM, going by those that this controller sent. */
  newIdentityDelay(): number
  waitUntilBootstrapped(options?: BootstrapOptions): void
  /** Has tor forget its guards. Each new guard is one more chance of picking an attacker's. */
  dropGuards(): void
  /** Has tor forget how long circuits take to build. */
  dropTimeouts(): void
  useFeatures(names: ReadonlyArray<string>): void
  /** Has tor exit when this connection closes. */
  takeOwnership(): void
  dropOwnership(): void
}

/** C tor's MAX_SIGNEWNYM_RATE. */
const NEWNYM_INTERVAL_MS = 10_000
const NEWNYM_TIMEOUT_MS = 60_000

const ENDING: ReadonlyArray<Signal> = ["SHUTDOWN", "HALT", "INT", "TERM"]

const describe = (status: StatusNotice | undefined): string =>
  status
    ? `tor to bootstrap, which got to ${status.progress}% (${[status.summary, status.warning].filter(Boolean).join(": ")})`
    : "tor to answer"

const waitUntilBootstrapped = (
  connection: ControlConnection,
  { untilProgress = 100, onProgress, timeout = NETWORK_TIMEOUT_MS }: BootstrapOptions = {},
): Call<void> =>
  Effect.suspend(() => {
    let latest: StatusNotice | undefined
    const decide = (status: StatusNotice): Call<void> | undefined => {
      const { action, progress = 0, warning } = status
      // An event can be older than the answer that came before it.
      if (action !== "BOOTSTRAP" || (progress <= (latest?.progress ?? -1) && !warning)) return undefined
      onProgress?.(status)
      latest = status
      return progress >= untilProgress ? Effect.void : undefined
    }
    return Effect.gen(function* () {
      const inbox = yield* Events.open(connection, ["STATUS_CLIENT"])
      yield* decide(yield* Info.make(connection).bootstrapStatus()) ?? Events.first(inbox, decide)
    }).pipe(
      Effect.scoped,
      within(timeout, () => describe(latest)),
    )
  })

export const make = (connection: ControlConnection): Effectful<LifecycleCommands> => {
  const plain = (keyword: string, ...words: Array<string>): Call<void> =>
    Effect.asVoid(call(connection, keyword, () => words))
  /** When the latest NEWNYM took effect, or will. */
  let lastNewnym = -Infinity
  const noteNewnym = Effect.map(Clock.currentTimeMillis, (now) => {
    // Signals that arrive while one is put off merge with it.
    if (lastNewnym <= now) lastNewnym = Math.max(now, lastNewnym + NEWNYM_INTERVAL_MS)
  })
  const signal = (name: Signal): Call<void> => {
    const sent = plain("SIGNAL", name)
    if (name === "NEWNYM") return Effect.zipRight(sent, noteNewnym)
    if (!ENDING.includes(name)) return sent
    // Tor may exit before it answers. The first command shows that it was there to get the signal.
    return Effect.zipRight(
      plain("GETINFO", "version"),
      Effect.catchIf(
        sent,
        (error) => error._tag === "ControlError" && error.reason === "closed",
        () => Effect.void,
      ),
    )
  }
  return {
    request: (line, data) => connection.send(Command.fromLine(line, data)),
    signal,
    newIdentity: () =>
      Effect.gen(function* () {
        const inbox = yield* Events.open(connection, ["SIGNAL"])
        yield* signal("NEWNYM")
        const acted = Events.first(inbox, (event) => (event.signal === "NEWNYM" ? Effect.void : undefined))
        yield* within(NEWNYM_TIMEOUT_MS, "tor to act on NEWNYM")(acted)
      }).pipe(Effect.scoped),
    newIdentityDelay: () =>
      Effect.map(Clock.currentTimeMillis, (now) =>
        Math.max(0, lastNewnym > now ? lastNewnym - now : lastNewnym + NEWNYM_INTERVAL_MS - now),
      ),
    waitUntilBootstrapped: (options) => waitUntilBootstrapped(connection, options),
    dropGuards: () => plain("DROPGUARDS"),
    dropTimeouts: () => plain("DROPTIMEOUTS"),
    useFeatures: (names) => plain("USEFEATURE", ...names),
    takeOwnership: () => plain("TAKEOWNERSHIP"),
    dropOwnership: () => plain("DROPOWNERSHIP"),
  }
}
