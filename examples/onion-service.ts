// Hosts a web page as an onion service, and fetches it. EFFECT_TOR_NETWORK names a private network.
import { createTor } from "effect-tor/promise"

const tor = await createTor()
try {
  const hello = () => new Response("hello from an onion service")
  const service = await tor.hostOnion({ ports: { 80: { fetch: hello } } })
  console.log(service.address, (await service.status()).message)
  console.log(await (await tor.fetch(`http://${service.address}/`)).text())
} finally {
  await tor.close()
}
