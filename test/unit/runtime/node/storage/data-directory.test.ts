/** Storage and logs on file systems that refuse. Tests may run as root, so the refusals are made in `node:fs`. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as fs from "node:fs"
import { join } from "node:path"
import { afterEach, describe, expect, it, vi } from "vitest"
import * as Clock from "effect/Clock"
import { formatClientKey } from "../../../../../src/protocol/onion/KeyText.ts"
import { SocketError } from "../../../../../src/runtime/errors.ts"
import type { TorConfig } from "../../../../../src/runtime/node/config/TorConfig.ts"
import * as NodeClient from "../../../../../src/runtime/node/NodeClient.ts"
import { layerCrypto, layerEntropy } from "../../../../../src/runtime/node/NodeServices.ts"
import * as KeyFolders from "../../../../../src/runtime/node/onion/KeyFolders.ts"
import * as Logs from "../../../../../src/runtime/node/process/Logs.ts"
import * as DataDirectory from "../../../../../src/runtime/node/storage/DataDirectory.ts"
import { Network } from "../../../../../src/runtime/services/Network.ts"
import { TorClient } from "../../../../../src/runtime/TorClient.ts"
import { scratchFolder } from "../../../../support/folders.ts"
import { withLogs } from "../../../../support/logs.ts"
import { agreementKey } from "../../../../support/onion.ts"

/** Gives the code with which a call fails, if it does. */
const faults = vi.hoisted(() => ({ of: (_call: string, _args: Array<any>): string | undefined => undefined }))
const refuse = vi.hoisted(() => (call: string, args: Array<any>) => {
  const code = faults.of(call, args)
  if (code) throw Object.assign(new Error(`${code}: ${call}`), { code })
})

vi.mock("node:fs/promises", async (original) => {
  const real: any = await original()
  const failing = ["access", "chmod", "mkdir", "open", "readFile", "rename", "rm", "writeFile"].map(
    (call) => [call, async (...args: Array<any>) => (refuse(call, args), real[call](...args))],
  )
  return { ...real, ...Object.fromEntries(failing) }
})
vi.mock("node:fs", async (original) => {
  const real: any = await original()
  const appendFileSync = (...args: Array<any>) => (refuse("append", args), real.appendFileSync(...args))
  return { ...real, appendFileSync }
})
vi.mock("node:timers/promises", () => ({ setTimeout: async () => {} }))

afterEach(() => void (faults.of = () => undefined))

const run = Effect.runPromise
const failure = (effect: Effect.Effect<unknown, Error>) => run(Effect.flip(effect)).then(String)
const makeReadOnly = () => (faults.of = (call) => (call === "readFile" ? undefined : "EROFS"))
const byte = (value: number) => Uint8Array.of(value)

const FIXTURE = "test/fixtures/stored/data-directory-1"
const WRITTEN = Date.parse("2026-12-20T04:58:00Z")

const filled = () => {
  const dir = scratchFolder()
  fs.cpSync(FIXTURE, dir, { recursive: true })
  return dir
}
const snapshot = (dir: string) =>
  fs.readdirSync(dir, { recursive: true }).map((name) => [name, fs.statSync(join(dir, String(name))).mtimeMs])

const down = () => Effect.fail(new SocketError({ reason: "unreachable", message: "There is no network." }))
const offline = Layer.succeed(Network, { dial: down, dialTls: down, listen: down, listenTls: down })
const stopped: Clock.Clock = Object.assign(Object.create(Clock.make()), {
  unsafeCurrentTimeMillis: () => WRITTEN,
  currentTimeMillis: Effect.succeed(WRITTEN),
})

/** How many relays a client knows with no network, or why it knows none, and what it logged. */
const start = (config: TorConfig) =>
  Effect.flatMap(TorClient, (tor) => tor.relays()).pipe(
    Effect.provide(NodeClient.layerOn({ network: join(FIXTURE, "network.torrc"), ...config })),
    Effect.match({ onSuccess: ({ length }) => length, onFailure: String }),
    Effect.provide([offline, layerEntropy, layerCrypto]),
    Effect.withClock(stopped),
    withLogs,
  )

describe("a read-only data directory", () => {
  it("with a cache starts a client, with one warning", async () => {
    const dataDir = filled()
    makeReadOnly()
    const [relays, logs] = await start({ dataDir })
    expect([relays, logs]).toEqual([6, [expect.stringMatching(/cannot be written: .* read-only\..*dataDir/)]])
  })

  it("keeps changes for the run, on top of what it holds", async () => {
    const dir = filled()
    fs.writeFileSync(join(dir, "a"), byte(1))
    makeReadOnly()
    const [{ storage }] = await withLogs(DataDirectory.open(dir))
    const count = storage.update("a", (old) => byte(old![0]! + 1))
    await run(Effect.all([count, count, count], { concurrency: 3 }))
    expect([await run(storage.read("a")), ...fs.readFileSync(join(dir, "a"))]).toEqual([byte(4), 1])
    await run(storage.remove("a"))
    expect(await run(storage.read("a"))).toBeUndefined()
  })

  it("without a cache is refused, with the cause and the settings that help", async () => {
    const dir = scratchFolder()
    fs.mkdirSync(join(dir, "lost+found"))
    makeReadOnly()
    for (const path of [dir, join(dir, "lost+found"), join(dir, "a", "b")])
      expect(await failure(DataDirectory.open(path))).toMatch(/read-only\. .*dataDir.*--storage memory/)
  })
})

describe("storage in memory", () => {
  it("leaves the data directory alone, and cautions about guards", async () => {
    const dataDir = filled()
    const before = snapshot(dataDir)
    const [outcome, logs] = await start({ dataDir, storage: "memory", timeouts: { bootstrap: 50 } })
    expect(outcome).toMatch(/Could not get the consensus/)
    expect(logs[0]).toMatch(/each start draws new guards/)
    expect(snapshot(dataDir)).toEqual(before)
  })

  it("gives a transport a folder that ends with the client", async () => {
    const dir = scratchFolder()
    const script = `echo "$TOR_PT_STATE_LOCATION" > "$0" && echo 1 > "$TOR_PT_STATE_LOCATION/state"`
    const [outcome, logs] = await start({
      dataDir: join(dir, "data"),
      storage: "memory",
      bridges: ["obfs4 127.0.0.1:1"],
      transports: { obfs4: ["sh", "-c", script, join(dir, "given")] },
    })
    expect(outcome).toMatch(/ended before it was ready, with status 0/)
    expect(logs.join()).not.toContain("guards")
    expect(fs.existsSync(fs.readFileSync(join(dir, "given"), "utf8").trim())).toBe(false)
    expect(fs.readdirSync(dir)).toEqual(["given"])
  })
})

describe("an error", () => {
  it("names a link that leads nowhere", async () => {
    const link = join(scratchFolder(), "link")
    fs.symlinkSync("nowhere", link)
    expect(await failure(DataDirectory.open(link))).toMatch(/link that leads nowhere/)
  })

  it.runIf(process.platform === "linux")("comes where no folder can be made, as under /proc", async () =>
    expect(await failure(DataDirectory.open("/proc/none/data"))).toMatch(/data directory \/proc\/none\/data/),
  )

  it("names the first cause, and not what then went wrong with cleaning up", async () => {
    const { storage } = await run(DataDirectory.open(scratchFolder()))
    faults.of = (call) => ({ open: "EDQUOT", rm: "EIO" })[call]
    for (const change of [storage.write("a", byte(1)), storage.update("a", () => byte(1))])
      expect(await failure(change)).toMatch(/a in the data directory \(dataDir.*quota is used up/)
  })
})

describe("a rename that is refused", () => {
  const refusing = async (code: string, times: number) => {
    const dir = scratchFolder()
    const { storage } = await run(DataDirectory.open(dir))
    await run(storage.write("a", byte(1)))
    const tries = new Map<string, number>()
    faults.of = (call, [, to]) => {
      if (call !== "rename") return undefined
      tries.set(to, (tries.get(to) ?? 0) + 1)
      return tries.get(to)! <= times ? code : undefined
    }
    return { dir, storage, tries: () => [...tries.values()] }
  }

  it.each(["EPERM", "EACCES", "EBUSY"])("with %s is tried again, for a lock and for a file", async (code) => {
    const { dir, storage, tries } = await refusing(code, 3)
    await run(storage.update("a", () => byte(2)))
    expect([tries(), await run(storage.read("a")), fs.readdirSync(dir)]).toEqual([[4, 4], byte(2), ["a"]])
  })

  it.each([
    ["EBUSY", 9, /another program is using it/],
    ["EIO", 1, /the disk reported an error/],
  ])("for ever with %s fails after %i tries, and keeps the old file", async (code, count, reason) => {
    const { dir, storage, tries } = await refusing(code, Infinity)
    expect(await failure(storage.write("a", byte(2)))).toMatch(reason)
    expect([tries(), await run(storage.read("a")), fs.readdirSync(dir)]).toEqual([[count], byte(1), ["a"]])
  })
})

describe("a log file", () => {
  it("that cannot be opened is an error", async () => {
    const logs = Logs.layerFile(scratchFolder(), "info", () => {})
    expect(await failure(Effect.provide(Effect.void, logs))).toMatch(/write the log file .*: it is a folder/)
  })

  it.runIf(fs.existsSync("/dev/full"))("that takes nothing is reported at the start", async () => {
    const told = vi.fn()
    await run(Effect.provide(Effect.void, Logs.layerFile("/dev/full", "info", told)))
    expect(told.mock.calls).toEqual([[expect.stringContaining("/dev/full: the disk is full")]])
  })

  it("that fills up is reported once, and its warnings go to standard error until it has room", async () => {
    const [file, told] = [join(scratchFolder(), "log"), [] as Array<string>]
    const program = Effect.gen(function* () {
      faults.of = () => "ENOSPC"
      yield* Effect.all([Effect.logInfo("one"), Effect.logWarning("two"), Effect.logInfo("three")])
      faults.of = () => undefined
      yield* Effect.logWarning("\u009b\u202efour")
    })
    await run(
      Effect.provide(
        program,
        NodeClient.layerLogs({ log: { file } }, (line) => told.push(line)),
      ),
    )
    expect(told).toEqual([
      expect.stringContaining(`${file}: the disk is full`),
      expect.stringMatching(/two$/),
    ])
    expect(fs.readFileSync(file, "utf8")).toMatch(/^\n[ -~]*four"?\n$/)
  })
})

describe("an onion service's folder", () => {
  const alice = formatClientKey(agreementKey("alice").publicKey)

  it("stays private after its last revocation, though the disk was full when it got its first client", async () => {
    const dir = scratchFolder()
    await run(KeyFolders.openOnionDirectory(dir))
    const [reload, file] = [KeyFolders.reloader(dir, false), join(dir, "authorized_clients/a.auth")]
    fs.writeFileSync(file, alice)
    faults.of = (call) => (call === "rename" ? "ENOSPC" : undefined)
    expect(await run(reload)).toMatchObject({ keys: [alice], problem: { _tag: "StorageError" } })
    faults.of = () => undefined
    fs.rmSync(file)
    expect(await run(reload)).toEqual({ keys: [] })
    expect((await run(KeyFolders.openOnionDirectory(dir))).authorizedClients).toEqual([])
  })

  it("is public again once a misnamed key, which never let anyone in, is gone", async () => {
    const dir = scratchFolder()
    const [reload, file] = [KeyFolders.reloader(dir, false), join(dir, "a.auth")]
    fs.writeFileSync(file, alice)
    expect((await run(reload)).keys).toEqual([])
    fs.rmSync(file)
    expect(await run(reload)).toEqual({})
  })

  it("is flushed after a revocation, which a loss of power would otherwise undo", async () => {
    const dir = scratchFolder()
    const { access } = await run(KeyFolders.openOnionDirectory(dir))
    await run(access!.save([alice]))
    const calls: Array<Array<string>> = []
    faults.of = (call, [path]) => void calls.push([call, path])
    await run(access!.save([]))
    expect(calls.slice(-2)).toEqual([
      ["rm", expect.stringContaining(alice.toLowerCase())],
      ["open", join(dir, "authorized_clients")],
    ])
  })
})
