/** Several times the distinct family lines of the whole public network. */
const MAX_CHARACTERS = 8_000_000

/**
 * Remembers what lines decoded to. Most relays repeat another's flags, protocols, policy or family,
 * so each is decoded and kept once. Give one pool to several reads to share between documents.
 */
export class Pool {
  #values = new Map<object, Map<string, unknown>>()
  #characters = 0

  get(owner: object, text: string): unknown {
    return this.#values.get(owner)?.get(text)
  }

  set(owner: object, text: string, value: unknown): void {
    this.#characters += text.length
    if (this.#characters > MAX_CHARACTERS) {
      this.#values.clear()
      this.#characters = text.length
    }
    this.#values.set(owner, (this.#values.get(owner) ?? new Map<string, unknown>()).set(text, value))
  }
}
