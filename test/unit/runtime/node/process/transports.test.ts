import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { expect } from "vitest"
import * as NodeTransports from "../../../../../src/runtime/node/process/NodeTransports.ts"
import { Transports } from "../../../../../src/runtime/services/Transports.ts"
import { scratchFolder } from "../../../../support/folders.ts"
import { loopbackServices } from "../../../../support/loopback.ts"

/** Notes its process id, says these lines, and heeds neither SIGTERM nor the end of its input if stubborn. */
const saying = (lines: string, stubborn = false) => [
  process.execPath,
  "-e",
  `fs.appendFileSync(process.env.TOR_PT_STATE_LOCATION + "/pids", process.pid + " ")
   ${stubborn ? 'process.on("SIGTERM", () => {}); setTimeout(() => {}, 60000)' : "process.stdin.resume()"}
   console.log(${JSON.stringify(lines)})`,
]

const dial = Effect.flatMap(Transports, ({ dialTls }) =>
  dialTls({ name: "mask", arguments: {} }, { address: "127.0.0.1", port: 1 }, "name"),
).pipe(Effect.flip, Effect.scoped)

const using = <A, E>(
  programs: Record<string, NodeTransports.Program>,
  dir: string,
  effect: Effect.Effect<A, E, Transports>,
) => effect.pipe(Effect.provide(NodeTransports.layer(programs, dir)), Effect.provide(loopbackServices))

const pids = (dir: string) => readFileSync(join(dir, "pids"), "utf8").trim().split(" ").map(Number)
const isAlive = (pid: number) => Effect.runSync(Effect.isSuccess(Effect.try(() => process.kill(pid, 0))))

const FAULTS: Array<[NodeTransports.Program | undefined, RegExp]> = [
  [undefined, /is not set: give --transport mask=PROGRAM/],
  ["/no/such/program", /could not be started: there is no such file/],
  [
    [process.execPath, "-e", "console.error('bad flag'); process.exitCode = 3"],
    /ended .* with status 3: bad flag/,
  ],
  [saying("VERSION 2"), /unknown version/],
  [saying("VERSION 1\nCMETHOD-ERROR mask no rocks"), /gave up: no rocks/],
  [saying("VERSION 1\nCMETHOD other socks5 127.0.0.1:1\nCMETHODS DONE"), /does not offer that transport/],
  [saying("VERSION 1\nCMETHOD mask socks4 127.0.0.1:1"), /SOCKS 5/],
  [saying("VERSION 1\nCMETHOD mask socks5 192.0.2.1:1"), /loopback/],
]

it.live.each(FAULTS)("says what is wrong with a transport's program (%#)", ([program, expected]) =>
  Effect.map(using(program ? { mask: program } : {}, scratchFolder(), dial), (error) =>
    expect(error).toMatchObject({ _tag: "InputError", message: expect.stringMatching(expected) }),
  ),
)

it.live("starts a program once, again if it dies, and ends it even against its will", () =>
  Effect.gen(function* () {
    const dir = scratchFolder()
    const mask = saying("NEWS ignored\nVERSION 1\nCMETHOD mask socks5 127.0.0.1:1\nCMETHODS DONE", true)
    yield* using(
      { mask },
      dir,
      Effect.gen(function* () {
        expect(yield* Effect.all([dial, dial], { concurrency: 2 })).toMatchObject([
          { reason: "refused" },
          { reason: "refused" },
        ])
        expect(pids(dir)).toHaveLength(1)
        process.kill(pids(dir)[0]!, "SIGKILL")
        yield* Effect.promise(() =>
          expect.poll(() => isAlive(pids(dir)[0]!), { timeout: 60_000 }).toBe(false),
        )
        yield* dial
      }),
    )
    expect(pids(dir).map(isAlive)).toEqual([false, false])
  }),
)
