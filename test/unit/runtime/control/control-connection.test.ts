import { describe, expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { LIMITS } from "../../../../src/protocol/control/Framing.ts"
import type { Controller } from "../../../../src/runtime/control/Controller.ts"
import { MAX_UNREAD } from "../../../../src/runtime/control/Events.ts"
import { fakeTor, type Script } from "../../../support/fake-tor.ts"

const withTor = (
  name: string,
  script: Script,
  body: (controller: Controller, tor: ReturnType<typeof fakeTor>) => Generator<any, void, any>,
) =>
  it.scoped(name, () => {
    const tor = fakeTor(script)
    return Effect.flatMap(tor.connect(), (controller) =>
      Effect.gen(() => body(controller, tor)),
    ) as Effect.Effect<void>
  })

const until = (condition: () => boolean) => Effect.repeat(Effect.yieldNow(), { until: condition })
const usual: Script = () => undefined
const silentOnGetinfo: Script = (command) => (command.startsWith("GETINFO") ? [] : undefined)
const SERVICE = "a".repeat(56)

describe("replies", () => {
  withTor("go to their own commands, with events in between", silentOnGetinfo, function* (controller, tor) {
    const events = yield* controller.subscribe("BW")
    const keys = Array.from({ length: 200 }, (_, i) => `key${i}`)
    const asking = yield* Effect.fork(Effect.forEach(keys, controller.getInfo, { concurrency: "unbounded" }))
    const asked = () =>
      tor.commands.filter((command) => command.startsWith("GETINFO")).map((command) => command.slice(8))
    yield* until(() => asked().length === keys.length)
    asked().forEach((key, i) => tor.say(`650 BW ${i} 0`, `250-${key}=for ${key}`, "250 OK"))
    expect(yield* Fiber.join(asking)).toEqual(keys.map((key) => `for ${key}`))
    const seen = yield* Stream.runCollect(Stream.take(events, keys.length))
    expect([...seen].map((event: any) => event.read)).toEqual([...keys.keys()])
  })

  withTor("that come too late go to no other command", silentOnGetinfo, function* (controller, tor) {
    const first = yield* Effect.fork(Effect.flip(controller.getInfo("a")))
    yield* TestClock.adjust("60 seconds")
    expect(yield* Fiber.join(first)).toMatchObject({
      _tag: "TimeoutError",
      message: "Waited 60 s for tor to answer GETINFO.",
    })
    const second = yield* Effect.fork(controller.getInfo("a"))
    yield* until(() => tor.commands.length === 4)
    tor.say("250-a=late", "250 OK", "250-a=right", "250 OK")
    expect(yield* Fiber.join(second)).toBe("right")
  })

  const line = "x".repeat(100_000)
  const block = Array.from({ length: 200_000 }, (_, i) => `.${String(i).padStart(49)}`)
  withTor("may have a 100 KB line and 10 MB of data", silentOnGetinfo, function* (controller, tor) {
    const asking = yield* Effect.fork(controller.getInfoAll(["line", "block"]))
    yield* until(() => tor.commands.length === 3)
    const text = `250-line=${line}\r\n250+block=\r\n.${block.join("\r\n.")}\r\n.\r\n250 OK\r\n`
    for (let at = 0; at < text.length; at += 16_384) tor.raw(text.slice(at, at + 16_384))
    const answer = yield* Fiber.join(asking)
    expect(answer.line === line && answer.block === block.join("\n")).toBe(true)
  })

  const megabyte = `250-${"x".repeat(1 << 20)}\r\n`
  for (const [reason, pieces] of [
    ["lineTooLong", ["250 ", "x".repeat(LIMITS.lineBytes)]],
    ["replyTooLong", Array(LIMITS.replyBytes >> 20).fill(megabyte)],
    ["protocol", ["HTTP/1.0 501 Tor is not an HTTP Proxy\r\n"]],
  ] as const)
    withTor(`end the connection with ${reason}`, silentOnGetinfo, function* (controller, tor) {
      const asking = yield* Effect.fork(Effect.flip(controller.getInfo("a")))
      yield* until(() => tor.commands.length === 3)
      pieces.forEach(tor.raw)
      expect(yield* Fiber.join(asking)).toMatchObject({ _tag: "ControlError", reason })
      expect(yield* controller.closed).toMatchObject({ reason })
    })

  withTor("to no command end the connection", usual, function* (controller, tor) {
    tor.say("250 OK")
    expect(yield* controller.closed).toMatchObject({ reason: "protocol" })
  })

  const refuse: Script = (command) =>
    command.startsWith("FAIL") ? [`${command.slice(5)} Because`] : undefined
  withTor("with each status code are a typed error", refuse, function* (controller) {
    const reasons = new Set<string>()
    for (const status of [451, 500, 510, 511, 512, 513, 514, 515, 550, 551, 552, 553, 554, 555, 599]) {
      const error = yield* Effect.flip(controller.request(`FAIL ${status}`))
      expect(error).toMatchObject({
        _tag: "ReplyError",
        status,
        retryable: status === 451,
        message: `Tor refused FAIL: ${status} Because`,
      })
      reasons.add(error.reason)
    }
    expect(reasons.size).toBe(15)
  })

  withTor("of the wrong shape fail only their command", usual, function* (controller) {
    expect(yield* Effect.flip(controller.version())).toMatchObject({
      _tag: "ControlError",
      reason: "protocol",
    })
    yield* controller.dropGuards()
  })
})

describe("a disconnect", () => {
  // The test clock stands still, so none of these can be a timeout.
  withTor(
    "fails commands, subscriptions and later calls at once",
    silentOnGetinfo,
    function* (controller, tor) {
      const events = yield* controller.subscribe("BW")
      const pending = yield* Effect.fork(controller.getInfo("a"))
      yield* until(() => tor.commands.length === 4)
      tor.raw("250-a=cut sh")
      tor.hangUp()
      const calls: Array<Effect.Effect<unknown, unknown, any>> = [
        Fiber.join(pending),
        Stream.runDrain(events),
        controller.getInfo("b"),
        controller.subscribe("BW"),
        controller.signal("HALT"),
      ]
      for (const call of calls)
        expect(yield* Effect.flip(call)).toMatchObject({ _tag: "ControlError", reason: "closed" })
    },
  )

  const lists: Script = (command) =>
    command.startsWith("GETINFO") ? [`250-${command.slice(8)}=`, "250 OK"] : undefined
  withTor("fails a view instead of leaving it stale", lists, function* (controller, tor) {
    const view = yield* controller.watch()
    tor.hangUp()
    expect(yield* Effect.flip(Stream.runDrain(view.changes))).toMatchObject({ reason: "closed" })
    expect(yield* Effect.flip(view.current)).toMatchObject({ reason: "closed" })
  })

  withTor("stops a client from dialling the SOCKS port", usual, function* (controller, tor) {
    const client = yield* controller.client({ socks: { address: "127.0.0.1", port: 2 } })
    tor.hangUp()
    yield* controller.closed
    expect(yield* Effect.flip(client.resolve("a.test"))).toMatchObject({ _tag: "ClosedError" })
    expect(tor.dialled).toEqual(["127.0.0.1:1"])
  })
})

describe("arguments", () => {
  withTor(
    "that could be more than one are refused before anything is sent",
    usual,
    function* (controller, tor) {
      for (const bad of ["a\r\nSIGNAL HALT", "a\nb", "a b", 'a"', "a\0", ""]) {
        const calls: Array<Effect.Effect<unknown, unknown, any>> = [
          controller.getInfo(bad),
          controller.getConf(bad),
          controller.setConf({ [bad]: 1 }),
          controller.resetConf([bad]),
          controller.signal(bad as any),
          controller.createCircuit({ path: [bad] }),
          controller.closeCircuit(bad),
          controller.attachStream("1", bad),
          controller.redirectStream("1", bad),
          controller.closeStream("1", bad as any),
          controller.mapAddress({ [bad]: "b" }),
          controller.statusEntry(`${bad} `),
          controller.useFeatures([bad]),
          controller.lookup(bad),
          controller.lookup(`${SERVICE}.onion`),
          controller.removeOnion(bad),
          controller.addOnionClientKey(SERVICE, Redacted.make(bad)),
          controller.subscribe(bad),
        ]
        for (const call of calls) expect(yield* Effect.flip(call)).toMatchObject({ _tag: "InputError" })
      }
      expect(yield* Effect.flip(controller.request("GETINFO a\nQUIT"))).toMatchObject({ _tag: "InputError" })
      expect(yield* Effect.flip(controller.loadConf("#".repeat(1 << 20)))).toMatchObject({
        _tag: "InputError",
      })
      expect(tor.commands.slice(2)).toEqual([])
    },
  )

  withTor("of an onion service are checked, and no key is echoed", usual, function* (controller, tor) {
    const ports = { 80: 8080 }
    for (const options of [
      { ports: {} },
      { ports: { 80: "1 Flags=Detach" } },
      { ports, authorizedClients: [] },
      { ports, pow: "yes" as any },
      { ports, pow: { queueRate: -1 } },
      { ports, pow: { rate: 5 } as any },
      { ports, key: Redacted.make("RSA1024:secret") },
    ]) {
      const error = yield* Effect.flip(controller.hostOnion(options))
      expect(error._tag).toBe("InputError")
      expect(error.message).not.toContain("secret")
    }
    expect(yield* Effect.flip(controller.hostOnionOnDisk({ dir: "relative", ports }))).toMatchObject({
      _tag: "InputError",
    })
    expect(tor.commands.filter((command) => /^(ADD_ONION|SETCONF)/.test(command))).toEqual([])
  })

  withTor("that would leave an onion service open to all are refused", usual, function* (controller, tor) {
    const [service, keys] = [{ ports: { 80: 8080 }, wait: "none" }, ["A".repeat(52)]]
    const misspelt = yield* Effect.flip(controller.hostOnion({ ...service, authorisedClients: keys }))
    expect(misspelt.message).toMatch(/no option "authorisedClients" .*authorizedClients/)
    const onDisk = controller.hostOnionOnDisk({ ...service, dir: "/onion", authorizedClients: keys })
    expect((yield* Effect.flip(onDisk)).message).toMatch(/no option "authorizedClients"/)
    expect(tor.commands.slice(2)).toEqual([])
  })
})

describe("subscriptions", () => {
  const noFuture: Script = (command) =>
    command.includes("FUTURE") ? ['552 Unrecognized event "FUTURE"'] : undefined
  withTor("add up, end with their scope, and outlive a refused one", noFuture, function* (controller, tor) {
    yield* controller.subscribe("BW")
    const inner = yield* Effect.scoped(
      Effect.tap(controller.subscribe("CIRC", "BW"), Effect.flip(controller.subscribe("FUTURE"))),
    )
    expect([...(yield* Stream.runCollect(inner))]).toEqual([])
    yield* until(() => tor.commands.length === 6)
    expect(tor.commands.slice(2)).toEqual([
      "SETEVENTS BW",
      "SETEVENTS BW CIRC",
      "SETEVENTS BW CIRC FUTURE",
      "SETEVENTS BW",
    ])
  })

  withTor("deliver events that we do not know", usual, function* (controller, tor) {
    const events = yield* controller.subscribe("NEWER")
    tor.say("650 BW 1 2", "650 NEWER a=b")
    expect(yield* Stream.runHead(events)).toMatchObject({ value: { _tag: "Unknown", name: "NEWER" } })
  })

  withTor("that fall behind, or get a broken event, fail alone", usual, function* (controller, tor) {
    const [slow, broken] = [yield* controller.subscribe("DEBUG"), yield* controller.subscribe("BW")]
    tor.raw(`${"650 DEBUG a\r\n".repeat(MAX_UNREAD + 1)}650 BW\r\n`)
    yield* controller.dropGuards()
    let count = 0
    expect(
      yield* Effect.flip(Stream.runForEachChunk(slow, (some) => Effect.sync(() => (count += some.length)))),
    ).toMatchObject({ reason: "tooManyEvents" })
    expect(count).toBe(MAX_UNREAD)
    expect(yield* Effect.flip(Stream.runDrain(broken))).toMatchObject({ reason: "protocol" })
  })
})

describe("a bootstrap that stalls", () => {
  const stalled: Script = (command) =>
    command.startsWith("GETINFO")
      ? [
          '250-status/bootstrap-phase=NOTICE BOOTSTRAP PROGRESS=5 TAG=conn SUMMARY="Connecting"',
          "250 OK",
          '650 STATUS_CLIENT NOTICE BOOTSTRAP PROGRESS=0 TAG=starting SUMMARY="Starting"',
          '650 STATUS_CLIENT WARN BOOTSTRAP PROGRESS=5 TAG=conn SUMMARY="Connecting" WARNING="No route"',
        ]
      : undefined
  withTor("times out with tor's last word on it", stalled, function* (controller) {
    const steps: Array<number | undefined> = []
    const waiting = controller.waitUntilBootstrapped({
      timeout: 5000,
      onProgress: ({ progress }) => steps.push(progress),
    })
    const failure = yield* Effect.fork(Effect.flip(waiting))
    yield* until(() => steps.length === 2)
    yield* TestClock.adjust(5000)
    expect([steps, (yield* Fiber.join(failure)).message]).toEqual([
      [5, 5],
      "Waited 5 s for tor to bootstrap, which got to 5% (Connecting: No route).",
    ])
  })
})

describe("an onion service that is not published", () => {
  const directory = `$${"A".repeat(40)}`
  const adding =
    (...events: Array<string>): Script =>
    (command) =>
      command.startsWith("ADD_ONION")
        ? [
            `250-ServiceID=${SERVICE}`,
            "250 OK",
            `650 HS_DESC UPLOAD ${SERVICE} UNKNOWN ${directory}`,
            ...events,
          ]
        : undefined

  withTor(
    "is removed when every directory refuses it",
    adding(`650 HS_DESC FAILED UNKNOWN UNKNOWN ${directory} REASON=UPLOAD_REJECTED`),
    function* (controller, tor) {
      expect(yield* Effect.flip(controller.hostOnion({ ports: { 80: 1 }, detach: true }))).toMatchObject({
        reason: "publishFailed",
      })
      expect(tor.commands).toContain(`DEL_ONION ${SERVICE}`)
    },
  )

  withTor("is removed when the caller gives up", adding(), function* (controller, tor) {
    let begun = false
    const hosting = yield* Effect.fork(
      controller.hostOnion({ ports: { 80: 1 }, onProgress: () => (begun = true) }),
    )
    yield* until(() => begun)
    yield* Fiber.interrupt(hosting)
    expect(tor.commands).toContain(`DEL_ONION ${SERVICE}`)
  })
})

describe("the SOCKS port of a tor on another machine", () => {
  const remote = (listeners: string) =>
    fakeTor(
      (command) =>
        command.startsWith("GETINFO") ? [`250-net/listeners/socks=${listeners}`, "250 OK"] : undefined,
      "192.0.2.1:1",
    )
  const client = (tor: ReturnType<typeof fakeTor>) =>
    Effect.flatMap(tor.connect({ host: "192.0.2.1", port: 1 }), (it) => it.client())

  it.scoped("is not looked for on this one", () =>
    Effect.gen(function* () {
      expect(yield* Effect.flip(client(remote('"127.0.0.1:2" "unix:/socks"')))).toMatchObject({
        _tag: "InputError",
      })
      const tor = remote('"0.0.0.0:2"')
      yield* Effect.flip((yield* client(tor)).resolve("a.test"))
      expect(tor.dialled).toEqual(["192.0.2.1:1", "192.0.2.1:2"])
    }),
  )
})
