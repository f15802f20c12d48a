/** Ways to have the far end of a simulated stream end it otherwise than ours does. */
import { onTestFinished, vi } from "vitest"
import { TorStream } from "../../src/runtime/circuit/TorStream.ts"

/** What an exit says in place of END with DONE, and the error that a reader then gets. */
export const ENDINGS = {
  DONE: { instead: { reason: "DONE" }, error: undefined },
  MISC: { instead: { reason: "MISC" }, error: { _tag: "StreamError", reason: "MISC" } },
  CONNRESET: { instead: { reason: "CONNRESET" }, error: { _tag: "StreamError", reason: "CONNRESET" } },
  "a lost circuit": { instead: { _tag: "Truncated", reason: "NONE" }, error: { _tag: "CircuitError" } },
}

/** Has every relay end its streams in that way. */
export const endWith = (sim, ending: string) => {
  const messages = (message) => [
    message._tag === "End" && message.reason === "DONE"
      ? { ...message, ...ENDINGS[ending].instead }
      : message,
  ]
  for (const relay of [...sim.authorities, ...sim.relays]) relay.set({ messages })
}

/** Until the test ends, onion services say MISC where they would say DONE, as Arti does. Relays do too. */
export const endingAsArti = () => {
  const close = Reflect.get(TorStream.prototype, "close")
  const spy = vi.spyOn(TorStream.prototype, "close").mockImplementation(function (
    this: TorStream,
    event,
    clean,
  ) {
    close.call(this, clean ? { reason: "MISC" } : event, clean)
  })
  onTestFinished(() => spy.mockRestore())
}
