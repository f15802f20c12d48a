/** An exchange's answer as a promise of its head, and chunks that are read at the reader's pace. */
import { type Handler, pairsOf } from "./Exchange.ts"

/** Unread bytes at which the connection is paused. */
const BUFFER_BYTES = 64 * 1024

export interface Answer {
  readonly status: number
  readonly statusText: string
  readonly headers: Headers
  /** Gives all that came before a failure, and then throws. */
  readonly body: AsyncIterable<Uint8Array>
}

/** Gives `send` the handler. The abort, which must come in the end, drops what is unread and frees all else. */
export const receive = (send: (handler: Handler) => void, signal: AbortSignal): Promise<Answer> =>
  new Promise((resolve, reject) => {
    const chunks: Array<Uint8Array> = []
    let size = 0
    let end: { readonly error?: unknown } | undefined
    let abort: (() => void) | undefined
    let resume = (): void => {}
    let wake = (): void => {}

    const finish = (how: NonNullable<typeof end>): void => {
      end ??= how
      reject(how.error)
      wake()
    }
    const onAbort = (): void => {
      chunks.length = 0
      finish((end = { error: signal.reason }))
      abort?.()
    }

    async function* body(): AsyncIterable<Uint8Array> {
      for (;;) {
        const chunk = chunks.shift()
        if (chunk) {
          size -= chunk.length
          yield chunk
        } else if (!end) await new Promise<void>((woken) => ((wake = woken), resume()))
        else if ("error" in end) throw end.error
        else return
      }
    }

    signal.throwIfAborted()
    signal.addEventListener("abort", onAbort, { once: true })
    send({
      onConnect: (given) => (abort = given),
      onHeaders: (status, raw, given, statusText) => {
        resume = given
        if (status >= 200) resolve({ status, statusText, headers: new Headers(pairsOf(raw)), body: body() })
        return true
      },
      onData: (chunk) => {
        // A copy, which shows the reader nothing else of the connection's buffer.
        if (chunk.length > 0) chunks.push(new Uint8Array(chunk))
        wake()
        return (size += chunk.length) < BUFFER_BYTES
      },
      onComplete: () => finish({}),
      onError: (error) => finish({ error }),
    })
  })
