import * as Effect from "effect/Effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { expect, it, onTestFinished } from "vitest"
import * as NodeStorage from "../../../../../src/runtime/node/storage/NodeStorage.ts"
import { startScript } from "../../../../support/cli.ts"
import { scratchFile, scratchFolder } from "../../../../support/folders.ts"

const run = Effect.runPromise
const writer = fileURLToPath(new URL("../../../../support/storage-writer.ts", import.meta.url))
const mode = (...path: Array<string>) => fs.statSync(join(...path)).mode & 0o777
const failure = <E extends Error>(effect: Effect.Effect<unknown, E>) => run(Effect.flip(effect)).then(String)

it("keeps private files, and leaves nothing else", async () => {
  const dir = join(scratchFolder(), "new", "data")
  const storage = await run(NodeStorage.make(dir))
  expect(await run(storage.read("a/b"))).toBeUndefined()
  await run(
    Effect.forEach([1, 2, 3], (byte) => storage.write("a/b", Uint8Array.of(byte)), { concurrency: 3 }),
  )
  expect(await run(storage.update("a/b", (old) => Uint8Array.of(...old!, 4)))).toEqual(Uint8Array.of(3, 4))
  expect([mode(dir), mode(dir, "a"), mode(dir, "a/b")]).toEqual([0o700, 0o700, 0o600])
  expect(fs.readdirSync(dir, { recursive: true })).toEqual(["a", "a/b"])
  await run(Effect.repeatN(storage.remove("a/b"), 1))
  expect(await run(storage.read("a/b"))).toBeUndefined()
})

it("keeps the old content, and frees the lock, when a change fails", async () => {
  const dir = scratchFolder()
  const storage = await run(NodeStorage.make(dir))
  await run(storage.write("a", Uint8Array.of(1)))
  expect(await failure(storage.update("a", () => JSON.parse("{")))).toMatch(/^StorageError: Could not update/)
  expect([fs.readdirSync(dir), await run(storage.read("a"))]).toEqual([["a"], Uint8Array.of(1)])
  expect(await failure(storage.write("../out", Uint8Array.of(1)))).toMatch(/leads out/)
})

it("refuses a file, and a folder that others share", async () => {
  const file = scratchFile("file", "")
  expect(await failure(NodeStorage.make(file))).toMatch(/a file stands where a folder is needed/)
  fs.chmodSync(join(file, ".."), 0o777)
  expect(await failure(NodeStorage.make(join(file, "..")))).toMatch(/every user can write/)
})

it("loses no update between processes", async () => {
  const dir = scratchFolder()
  const ends = await Promise.all([1, 2, 3].map(() => startScript(writer, [dir, "50", "4"]).done))
  expect(ends.map(({ stderr }) => stderr)).toEqual(["", "", ""])
  expect(fs.readFileSync(join(dir, "count")).readUint32LE()).toBe(150)
})

it("outlives a process that is killed as it writes", async () => {
  const dir = scratchFolder()
  const size = 4 << 20
  const { child, line, done } = startScript(writer, [dir, "Infinity", String(size)])
  onTestFinished(() => void child.kill("SIGKILL"))
  await line(/ready/)
  await expect.poll(() => fs.existsSync(join(dir, "count")), { timeout: 120_000 }).toBe(true)
  const halfWritten = () =>
    fs
      .readdirSync(dir)
      .some(
        (name) =>
          name.startsWith(".tmp") && fs.statSync(join(dir, name), { throwIfNoEntry: false })?.isFile(),
      )
  const caught = async () => {
    child.kill("SIGSTOP")
    await new Promise((resolve) => setTimeout(resolve, 20))
    return halfWritten() || !child.kill("SIGCONT")
  }
  await expect.poll(caught, { timeout: 120_000, interval: 7 }).toBe(true)
  child.kill("SIGKILL")
  await done
  expect(fs.readdirSync(dir)).toContain("count.lock")

  const storage = await run(NodeStorage.make(dir))
  const counts = new Uint32Array((await run(storage.update("count", (old) => old!.slice()))).buffer)
  expect([counts.byteLength, counts.every((count) => count === counts[0])]).toEqual([size, true])
  expect(fs.readdirSync(dir)).toEqual(["count"])
})

it("waits for a lock from another machine until it is stale", async () => {
  const dir = scratchFolder()
  const holder = join(dir, "a.lock", `.tmp-999999-00000000-${"0".repeat(16)}`)
  fs.mkdirSync(join(dir, "a.lock"))
  fs.writeFileSync(holder, "")
  const storage = await run(NodeStorage.make(dir))
  const updated = run(storage.update("a", () => Uint8Array.of(1)))
  await expect.poll(() => fs.readdirSync(dir).length, { timeout: 10_000 }).toBe(2)
  expect([fs.existsSync(holder), await run(storage.read("a"))]).toEqual([true, undefined])
  fs.utimesSync(holder, 0, 0)
  expect(await updated).toEqual(Uint8Array.of(1))
})
