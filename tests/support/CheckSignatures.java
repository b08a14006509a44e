import java.nio.file.*;
import java.security.cert.CertificateFactory;
import javax.xml.crypto.dsig.*;
import javax.xml.crypto.dsig.dom.DOMValidateContext;
import javax.xml.parsers.DocumentBuilderFactory;

/** Prints true or false for each signature in the XML on standard input. The argument is a certificate. */
class CheckSignatures {
    public static void main(String[] arguments) throws Exception {
        var signer = CertificateFactory.getInstance("X.509").generateCertificate(Files.newInputStream(Path.of(arguments[0])));
        var page = DocumentBuilderFactory.newNSInstance().newDocumentBuilder().parse(System.in);
        var found = page.getElementsByTagNameNS(XMLSignature.XMLNS, "Signature");
        for (int at = 0; at < found.getLength(); at++) {
            var check = new DOMValidateContext(signer.getPublicKey(), found.item(at));
            check.setProperty("org.jcp.xml.dsig.secureValidation", Boolean.FALSE); // lets it follow URLs
            System.out.println(XMLSignatureFactory.getInstance("DOM").unmarshalXMLSignature(check).validate(check));
        }
    }
}
