/** Starting a C tor, getting in, and the commands that need no network. */
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { execFileSync } from "node:child_process"
import { existsSync, readFileSync, writeFileSync } from "node:fs"
import { userInfo } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import { describe, expect, it } from "vitest"
import * as Control from "../../src/entry/control.ts"
import {
  connectController,
  hashControlPassword,
  launchTor,
  type TorController,
} from "../../src/entry/promise.ts"
import { runCli, startScript } from "../support/cli.ts"
import { scratchFile, scratchFolder } from "../support/folders.ts"
import { firstOf, forThisTest, isRunning, offlineTor, onNetwork } from "./controlled.ts"
import { describeWithTor } from "./network/index.ts"

const portOf = async (tor: TorController) => ((await tor.listeners("control"))[0] as { port: number }).port
const PASSWORD = 'pä "ss\\ word'

describeWithTor("a controller", (network) => {
  describe("launches a tor", () => {
    it("in a temporary folder, and leaves nothing behind", async () => {
      const tor = await offlineTor()
      const [pid, [folder]] = [await tor.pid(), await tor.getConf("DataDirectory")]
      expect([isRunning(pid), existsSync(folder!)]).toEqual([true, true])
      await tor.close()
      expect([isRunning(pid), existsSync(folder!)]).toEqual([false, false])
      await expect(tor.pid()).rejects.toMatchObject({ _tag: "ClosedError" })
    })

    it("in a given folder, which it keeps, from a given torrc", async () => {
      const folder = join(scratchFolder(), "dätä dir")
      const torrc = scratchFile("torrc", `DisableNetwork 1\nDataDirectory ${folder}\n`)
      const tor = await forThisTest(launchTor({ torrc, untilProgress: 0 }))
      // Its cookie's path comes back with escapes.
      await forThisTest(connectController({ port: await portOf(tor) }))
      await tor.close()
      expect(existsSync(join(folder, "state"))).toBe(true)
    })

    it("that ends when we are killed", async () => {
      const owner = startScript(fileURLToPath(new URL("../support/tor-owner.ts", import.meta.url)), [], {
        env: { TMPDIR: scratchFolder() },
      })
      const port = Number((await owner.line(/(\d+)\n/))[1])
      const witness = await forThisTest(connectController({ port }))
      owner.child.kill("SIGKILL")
      expect(await witness.closed).toMatchObject({ message: "Tor closed the control connection." })
    })

    it("or gives tor's own reason", async () => {
      await expect(offlineTor({ Nonsense: 1 })).rejects.toMatchObject({
        reason: "exited",
        message: expect.stringContaining("Unknown option 'Nonsense'"),
      })
      await expect(offlineTor({ ControlPort: network.client.controlPort })).rejects.toThrow(
        /Address already in use/,
      )
      await expect(offlineTor({}, { binary: "no-such-tor" })).rejects.toMatchObject({
        _tag: "LaunchError",
        reason: "notFound",
      })
      await expect(offlineTor({ "SocksPort 1\nA": 1 })).rejects.toMatchObject({ _tag: "InputError" })
    })

    it("or stops one that does not bootstrap in time", async () => {
      const dataDir = scratchFolder()
      await expect(offlineTor({}, { dataDir, untilProgress: 100, timeout: 1000 })).rejects.toMatchObject({
        reason: "timeout",
      })
      // A tor that was still running would hold the folder's lock.
      await offlineTor({}, { dataDir })
    })

    it("as an Effect, reporting its progress", () =>
      Effect.gen(function* () {
        const steps: Array<number> = []
        const tor = yield* Control.launch({
          config: onNetwork(network),
          onProgress: ({ progress }) => steps.push(progress!),
        })
        expect(steps).toEqual(steps.toSorted((a, b) => a - b))
        expect([steps.length > 1, steps.at(-1), yield* tor.isReady()]).toEqual([true, 100, true])
        const response = yield* (yield* tor.client()).fetch(network.origin.http)
        expect(yield* Effect.promise(() => response.text())).toBe("hello from the origin\n")
        expect(yield* Stream.runHead(yield* tor.subscribe("BW"))).toMatchObject({ value: { _tag: "BW" } })
      }).pipe(Effect.scoped, Effect.runPromise))
  })

  describe("authenticates", () => {
    const enter = async (options: Parameters<typeof connectController>[0]) =>
      (await forThisTest(connectController(options))).pid()

    it("with nothing, over a Unix socket", async () => {
      const socket = join(scratchFolder(), "control")
      const tor = await offlineTor({ CookieAuthentication: 0, ControlPort: `unix:${socket}` })
      expect(await enter({ path: socket })).toBe(await tor.pid())
      expect(await runCli(["control", "--socket", socket, "GETINFO process/pid"])).toMatchObject({
        status: 0,
        stdout: `250-process/pid=${await tor.pid()}\n250 OK\n`,
      })
    })

    it("with SAFECOOKIE and COOKIE, and not with a wrong cookie", async () => {
      const { controlPort: port, pid } = network.client
      const cookieFile = scratchFile("cookie", new Uint8Array(32))
      expect([await enter({ port }), await enter({ port, methods: ["COOKIE"] })]).toEqual([pid, pid])
      await expect(enter({ port, cookieFile })).rejects.toMatchObject({ reason: "impostor" })
      await expect(enter({ port, cookieFile, methods: ["COOKIE"] })).rejects.toMatchObject({
        reason: "rejected",
      })
    })

    it("with a password that we hashed, given or asked for", async () => {
      const tor = await offlineTor({
        CookieAuthentication: 0,
        HashedControlPassword: hashControlPassword(PASSWORD),
      })
      const [port, pid] = [await portOf(tor), await tor.pid()]
      expect([
        await enter({ port, password: PASSWORD }),
        await enter({ port, password: async () => PASSWORD }),
      ]).toEqual([pid, pid])
      await expect(enter({ port, password: "wrong" })).rejects.toMatchObject({ reason: "rejected" })
      await expect(enter({ port })).rejects.toMatchObject({ reason: "noMethod" })

      const command = ["control", "--port", `${port}`, "GETCONF", "DisableNetwork"]
      const fromFile = await runCli([
        ...command,
        "--password-file",
        scratchFile("password", `${PASSWORD}\r\n`),
      ])
      expect(fromFile).toMatchObject({ status: 0, stdout: "250 DisableNetwork=1\n" })
      expect(
        await runCli([...command, "Nonsense"], { env: { EFFECT_TOR_CONTROL_PASSWORD: PASSWORD } }),
      ).toMatchObject({
        status: 1,
        stdout: "",
        stderr: 'effect-tor: Tor refused GETCONF: 552 Unrecognized configuration key "Nonsense"\n',
      })
    })
  })

  describe("on a tor with no network", () => {
    it("reads what it tells of itself", async () => {
      const before = Date.now()
      const tor = await offlineTor()
      const { text, major, minor, micro, patch } = await tor.version()
      expect(execFileSync("tor", ["--version"]).toString()).toContain(
        `version ${major}.${minor}.${micro}.${patch}`,
      )
      expect(await tor.getInfoAll(["version", "config-text"])).toEqual({
        version: text,
        "config-text": expect.stringMatching(/^DisableNetwork 1$/m),
      })
      expect(await tor.user()).toBe(userInfo().username)
      expect(await tor.startTime()).toSatisfy(
        (time: number) => time > before - 2000 && time < Date.now() + 2000,
      )
      expect(await tor.uptime()).toBeLessThan(Date.now() - before + 2000)
      expect([await tor.isReady(), await tor.accounting(), await tor.traffic()]).toEqual([
        false,
        undefined,
        { read: 0, written: 0 },
      ])
      await expect(tor.getInfo("nonsense")).rejects.toMatchObject({
        status: 552,
        reason: "unrecognizedEntity",
      })
      await expect(tor.request("NONSENSE")).rejects.toMatchObject({ status: 510 })
      await expect(tor.client()).rejects.toMatchObject({ _tag: "InputError" })
    })

    it("reads its accounting", async () => {
      const accounting = (await (
        await offlineTor({ AccountingMax: "1 GB", AccountingStart: "week 1 00:00" })
      ).accounting())!
      expect(accounting).toMatchObject({
        hibernating: "awake",
        used: { read: 0, written: 0 },
        left: { read: 2 ** 30 },
      })
      expect(accounting.intervalStart <= Date.now() && Date.now() < accounting.intervalEnd).toBe(true)
    })

    it("lists its ports and listeners", async () => {
      const path = join(scratchFolder(), "a b")
      const ipv6 = network.origin.ipv6 ? ["[::1]:auto"] : []
      const tor = await offlineTor({
        SocksPort: "9 IsolateDestPort NoIPv6Traffic",
        ControlPort: ["auto", ...ipv6, `unix:"${path}" GroupWritable`],
      })
      expect(await tor.ports("socks")).toEqual([{ port: 9, flags: ["IsolateDestPort", "NoIPv6Traffic"] }])
      expect(await tor.ports("dns")).toEqual([])
      expect(await tor.ports("control")).toEqual([
        { port: "auto", flags: [] },
        ...ipv6.map(() => ({ address: "::1", port: "auto", flags: [] })),
        { path, flags: ["GroupWritable"] },
      ])
      const listeners = await tor.listeners("control")
      expect(listeners.map((it) => ("path" in it ? it.path : it.address))).toEqual([
        "127.0.0.1",
        ...ipv6.map(() => "::1"),
        path,
      ])
      for (const it of listeners)
        await forThisTest(
          connectController("path" in it ? { path: it.path } : { host: it.address, port: it.port }),
        )
    })

    it("sets, resets, loads and saves its options", async () => {
      const tor = await offlineTor()
      const changes = await tor.subscribe("CONF_CHANGED")
      const hostile = '"a\\" é\r\nSIGNAL HALT\r\n'
      await tor.setConf({
        ContactInfo: hostile,
        MapAddress: ["a.test b.test", "c.test d.test"],
        SafeSocks: true,
        NewCircuitPeriod: 77,
      })
      expect(await tor.getConf("contactinfo")).toEqual([hostile])
      expect((await firstOf(changes)).settings).toContainEqual({ name: "ContactInfo", value: hostile })
      expect(await tor.getConf("MapAddress")).toEqual(["a.test b.test", "c.test d.test"])

      await expect(tor.setConf({ SafeSocks: false, NewCircuitPeriod: "often" })).rejects.toMatchObject({
        status: 513,
      })
      await expect(tor.setConf({ DataDirectory: scratchFolder() })).rejects.toMatchObject({ status: 553 })
      await tor.setConf({ MapAddress: [] })
      await tor.resetConf(["NewCircuitPeriod"])
      expect(await tor.getConfAll(["SafeSocks", "MapAddress", "NewCircuitPeriod"])).toEqual([
        { name: "SafeSocks", value: "1" },
        { name: "MapAddress", value: undefined },
        { name: "NewCircuitPeriod", value: "30" },
      ])

      const long = "x".repeat(100_000)
      await tor.loadConf(`DisableNetwork 1\nContactInfo ${long}\\\n.\nNewCircuitPeriod 88`)
      expect(await tor.getConf("ContactInfo")).toEqual([`${long}.`])
      await tor.saveConf({ force: true })
      expect(readFileSync(await tor.getInfo("config-file"), "utf8")).toContain("NewCircuitPeriod 88")
    })

    it("answers concurrent commands, and one with 10 MB, between debug events", async () => {
      const tor = await offlineTor({
        MapAddress: Array.from({ length: 1000 }, (_, i) => `${"a".repeat(40)}${i}.test ${i}.test`),
      })
      const debug = await tor.subscribe("DEBUG")
      const mapped = await Promise.all(
        Array.from({ length: 300 }, (_, i) => tor.mapAddress({ [`n${i}.test`]: `m${i}.test` })),
      )
      expect(mapped).toEqual(mapped.map((_, i) => ({ [`n${i}.test`]: `m${i}.test` })))
      const text = await tor.getInfo("config-text")
      const reply = await tor.request(`GETINFO${" config-text".repeat(Math.ceil(1e7 / text.length))}`)
      expect(reply.slice(0, -1).every(({ data }) => data === `${text}\n`)).toBe(true)
      expect(reply.length * text.length).toBeGreaterThan(1e7)
      expect((await firstOf(debug)).message).not.toBe("")
    })

    it("maps addresses", async () => {
      const tor = await offlineTor()
      const [virtual] = Object.keys(await tor.mapAddress({ "0.0.0.0": "a.test" }))
      expect(virtual).toMatch(/^127\./)
      expect(await tor.addressMappings()).toMatchObject([{ from: virtual, to: "a.test", expires: undefined }])
      await expect(tor.mapAddress({ "b.test": "c.test", "*.d.test": "e:f" })).rejects.toMatchObject({
        status: 512,
      })
    })

    it("sends every signal that leaves it running", async () => {
      const tor = await offlineTor()
      const events = (await tor.subscribe("SIGNAL"))[Symbol.asyncIterator]()
      const names = {
        RELOAD: "RELOAD",
        HUP: "RELOAD",
        DUMP: "DUMP",
        USR1: "DUMP",
        CLEARDNSCACHE: "CLEARDNSCACHE",
        HEARTBEAT: "HEARTBEAT",
        DORMANT: "DORMANT",
        ACTIVE: "ACTIVE",
        NEWNYM: "NEWNYM",
        DEBUG: "DEBUG",
        USR2: "DEBUG",
      }
      for (const [name, reported] of Object.entries(names)) {
        await tor.signal(name as "HUP")
        expect((await events.next()).value).toMatchObject({ signal: reported })
      }
      await tor.useFeatures(["VERBOSE_NAMES", "EXTENDED_EVENTS"])
      await expect(tor.useFeatures(["NONSENSE"])).rejects.toMatchObject({ status: 552 })
    })

    it.each(["SHUTDOWN", "HALT", "INT", "TERM"] as const)("stops it with %s", async (name) => {
      const tor = await offlineTor()
      await tor.signal(name)
      await tor.closed
      await expect(tor.pid()).rejects.toMatchObject({ _tag: "ControlError", reason: "closed" })
    })

    it("waits out the delay on a second NEWNYM", async () => {
      const tor = await offlineTor()
      expect(await tor.newIdentityDelay()).toBe(0)
      const start = Date.now()
      await tor.newIdentity()
      expect(await tor.newIdentityDelay()).toBeGreaterThanOrEqual(10_000 - (Date.now() - start))
      await tor.newIdentity()
      // Tor counts whole seconds.
      expect(Date.now() - start).toBeGreaterThan(8_000)
    })

    it("takes and drops ownership", async () => {
      const tor = await offlineTor()
      const port = await portOf(tor)
      const own = async () => {
        const owner = await connectController({ port })
        await owner.takeOwnership()
        return owner
      }
      const first = await own()
      await first.dropOwnership()
      await first.close()
      await (await own()).close()
      expect(await tor.closed).toMatchObject({ reason: "closed" })
    })

    it("hears its last words", async () => {
      const tor = await offlineTor()
      const [errors, warnings] = [await tor.subscribe("ERR"), await tor.subscribe("WARN")]
      writeFileSync(await tor.getInfo("config-file"), "DisableNetwork 1\nNonsense 1\n")
      await tor.signal("RELOAD").catch(() => {})
      expect((await firstOf(warnings)).message).toContain("Nonsense")
      expect((await firstOf(errors)).message).toContain("Reading config failed")
    })
  })
})
