// Drive real circuits from Node. It joins the public network, unless EFFECT_TOR_NETWORK names a private one.
import { createTor } from "effect-tor/promise"

const url = new URL(process.argv[2] ?? "https://example.org/")
const tor = await createTor({ onProgress: ({ message }) => console.error(message) })
try {
  const response = await tor.fetch(url)
  console.log(response.status, await response.text())

  // The exit resolves names, never this machine.
  console.log(url.hostname, "is", (await tor.resolve(url.hostname)).join(" "))

  // Other programs can use the same client.
  const proxy = await tor.proxy({ port: 0 })
  console.log(`Until it closes: curl --socks5-hostname ${proxy.address}:${proxy.port} ${url}`)
} finally {
  await tor.close()
}
