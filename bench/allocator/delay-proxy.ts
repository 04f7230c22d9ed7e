// A program: delay-proxy.ts PORT DATABASE_PORT MS. It holds back all that clients send, and so adds
// MS to each round trip. In the benchmark's own process, its timers would wait on the allocator.
import net from 'node:net';
import { LOOPBACK } from '../../src/dev/ports.js';

const [port, databasePort = 0, delayMs] = process.argv.slice(2).map(Number);

net
  .createServer({ noDelay: true }, (client) => {
    const database = net.connect({ host: LOOPBACK, port: databasePort, noDelay: true });
    client.on('data', (bytes) => setTimeout(() => database.write(bytes), delayMs));
    client.on('close', () => setTimeout(() => database.end(), delayMs));
    database.pipe(client);
    database.on('close', () => client.destroy());
    for (const socket of [client, database]) socket.on('error', () => undefined);
  })
  .listen(port, LOOPBACK);
