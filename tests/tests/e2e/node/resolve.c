/* resolve NAME PROCESSES TIMES: each process looks NAME up through the C library, all at once.
 * Prints the first IPv4 address, and fails if any look-up does. */
#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

static int look_up(const char *name, int prints) {
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
    int error = getaddrinfo(name, NULL, &hints, &found);
    if (error) {
        fprintf(stderr, "%s: %s\n", name, gai_strerror(error));
        return 1;
    }
    if (prints && found->ai_family == AF_INET)
        dprintf(STDOUT_FILENO, "%s", inet_ntoa(((struct sockaddr_in *)found->ai_addr)->sin_addr));
    freeaddrinfo(found);
    return 0;
}

int main(int count, char **arguments) {
    int start[2], status, failed = 0;
    if (count != 4 || pipe(start))
        return 2;
    for (int process = 0; process < atoi(arguments[2]); process++) {
        pid_t child = fork();
        failed |= child < 0;
        if (child == 0) {
            char byte;
            close(start[1]);
            /* Returns when the parent closes its end. */
            failed = read(start[0], &byte, 1);
            for (int time = 0; !failed && time < atoi(arguments[3]); time++)
                failed = look_up(arguments[1], process == 0 && time == 0);
            _exit(failed);
        }
    }
    close(start[1]);
    while (wait(&status) > 0)
        failed |= status != 0;
    return failed;
}
