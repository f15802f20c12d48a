/** Managed pluggable transports (pt-spec): one child process for each, started at its first use. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { type ChildProcessWithoutNullStreams as Child, spawn } from "node:child_process"
import { resolve } from "node:path"
import * as TransportMessages from "../../../protocol/TransportMessages.ts"
import type { Endpoint } from "../../../spec/Address.ts"
import { InputError, SocketError } from "../../errors.ts"
import * as SocksClient from "../../proxy/SocksClient.ts"
import { Network, type Socket } from "../../services/Network.ts"
import { Transports } from "../../services/Transports.ts"
import { reasonOf } from "../storage/Files.ts"

const START_TIMEOUT = Duration.seconds(30)
/** How long a program gets to heed the end of its input and SIGTERM. */
const STOP_TIMEOUT_MS = 2_000
const MAX_LINE = 4096

/** A program, or a program and its arguments. No shell is involved. */
export type Program = string | ReadonlyArray<string>

const launch = (name: string, program: Program, stateDir: string): Child => {
  const [command = "", ...args] = [program].flat()
  const inherited = Object.entries(process.env).filter(([key]) => !key.startsWith("TOR_PT_"))
  return spawn(command, args, {
    windowsHide: true,
    env: {
      ...Object.fromEntries(inherited),
      TOR_PT_MANAGED_TRANSPORT_VER: "1",
      TOR_PT_CLIENT_TRANSPORTS: name,
      TOR_PT_STATE_LOCATION: resolve(stateDir),
      // So it ends with us, even if we are killed.
      TOR_PT_EXIT_ON_STDIN_CLOSE: "1",
    },
  })
}

const isRunning = (child: Child): boolean =>
  child.pid !== undefined && child.exitCode === null && child.signalCode === null

/** Deno lets `child.kill` send one signal only, so that is kept for the last. */
const askToStop = (child: Child): void => {
  try {
    process.kill(child.pid!, "SIGTERM")
  } catch {
    // It has ended, or Deno permits no signal by process id. It has still seen the end of its input.
  }
}

/** pt-spec §3.4. */
const stop = (child: Child): Effect.Effect<void> =>
  Effect.async<void>((resume) => {
    for (const pipe of [child.stdin, child.stdout, child.stderr]) pipe.destroy()
    if (!isRunning(child)) return resume(Effect.void)
    const timer = setTimeout(() => child.kill("SIGKILL"), STOP_TIMEOUT_MS)
    child.once("exit", () => (clearTimeout(timer), resume(Effect.void)))
    askToStop(child)
  })

/** Where the program listens, or else what is wrong with it. Its output is read, and dropped, ever after. */
const listening = (name: string, child: Child): Effect.Effect<Endpoint, string> =>
  Effect.async<Endpoint, string>((resume) => {
    let state = TransportMessages.initial
    let partial = ""
    let complaint = ""
    child.stdout.setEncoding("utf8").on("data", (text: string) => {
      const lines = (partial + text).split("\n")
      partial = lines.pop()!.slice(0, MAX_LINE)
      for (const line of lines) {
        const next = TransportMessages.step(name, state, line.slice(0, MAX_LINE))
        if (Either.isLeft(next)) return resume(Effect.fail(next.left.message))
        if ((state = next.right)._tag === "Ready") return resume(Effect.succeed(state.proxy))
      }
    })
    child.stderr
      .setEncoding("utf8")
      .on("data", (text: string) => (complaint ||= text.split("\n")[0]!.slice(0, 200)))
    child.on("error", (error) => resume(Effect.fail(`could not be started: ${reasonOf(error)}`)))
    child.on("close", (status, signal) =>
      resume(
        Effect.fail(
          `ended before it was ready, with ${signal ?? `status ${status}`}${complaint && `: ${complaint}`}`,
        ),
      ),
    )
  }).pipe(Effect.timeoutFail({ duration: START_TIMEOUT, onTimeout: () => "did not start in time" }))

const through = (socket: Socket, request: SocksClient.Request): Effect.Effect<void, SocketError> =>
  SocksClient.request(socket, request).pipe(
    Effect.catchTag("InputError", ({ message }) => new SocketError({ reason: "denied", message })),
    Effect.filterOrFail(
      ({ status }) => status === "SUCCEEDED",
      ({ status }) =>
        new SocketError({
          reason: "unreachable",
          message: `The transport could not reach the bridge (${status}).`,
        }),
    ),
    Effect.asVoid,
  )

/** Transports by name. Their programs keep state in `stateDir`, and one that dies is started again. */
export const layer = (
  programs: Readonly<Record<string, Program>>,
  stateDir: string,
): Layer.Layer<Transports, never, Network> =>
  Layer.scoped(
    Transports,
    Effect.gen(function* () {
      const network = yield* Network
      const turn = yield* Effect.makeSemaphore(1)
      const started = new Map<string, { readonly child: Child; readonly proxy?: Endpoint }>()
      let closed = false
      yield* Effect.addFinalizer(() => {
        closed = true
        return Effect.forEach(started.values(), ({ child }) => stop(child), { concurrency: "unbounded" })
      })

      const proxyOf = (name: string): Effect.Effect<Endpoint, InputError> =>
        Effect.gen(function* () {
          const known = started.get(name)
          if (known?.proxy && isRunning(known.child)) return known.proxy
          if (closed) return yield* Effect.fail("has been stopped")
          if (!Object.hasOwn(programs, name))
            return yield* Effect.fail(`is not set: give --transport ${name}=PROGRAM`)
          const child = yield* Effect.try({
            try: () => launch(name, programs[name]!, stateDir),
            catch: (error) => `could not be started: ${reasonOf(error)}`,
          })
          started.set(name, { child })
          const proxy = yield* Effect.onError(listening(name, child), () => stop(child))
          started.set(name, { child, proxy })
          return proxy
        }).pipe(
          Effect.mapError(
            (problem) => new InputError({ message: `The program for the transport ${name} ${problem}.` }),
          ),
          turn.withPermits(1),
        )

      return {
        dialTls: (transport, { address, port }, serverName) =>
          Effect.flatMap(proxyOf(transport.name), (proxy) => {
            const credentials = TransportMessages.credentialsOf(transport.arguments)
            const request = { command: "CONNECT", host: address, port, credentials } as const
            return network.dialTls(proxy, { serverName, before: (socket) => through(socket, request) })
          }),
      }
    }),
  )
